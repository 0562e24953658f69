package broker

import (
	"context"
	"fmt"
	"net"

	"github.com/qmesh/qmesh/broker/internal/store"
	"github.com/qmesh/qmesh/protocol/pki"
)

// Reload applies the hostname, roles, provisioning tokens, OpenID providers and webhooks of a config, and ignores its other
// settings. A config that is refused changes nothing, but a store that fails may leave a part applied. Reload blocks until Run serves.
func (b *Broker) Reload(ctx context.Context, config Config) error {
	if err := config.Validate(); err != nil {
		return err
	}
	select {
	case <-b.ready:
		return b.apply(ctx, config)
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (b *Broker) apply(ctx context.Context, config Config) error {
	b.reloading.Lock()
	defer b.reloading.Unlock()
	for i, token := range config.ProvisionTokens {
		if len(token) < pki.StrongTokenSize {
			b.options.Logger.Warn("a short provisioning token can be guessed offline from a recorded handshake; "+
				"use one from: qmesh admin token create", "provision_tokens", i+1, "wanted_bytes", pki.StrongTokenSize)
		}
	}
	config.Web.PublicURL = b.config.Web.PublicURL
	config.Listen = b.config.Listen
	_, port, _ := net.SplitHostPort(b.Addr().String())
	public, err := config.publicAddress(port)
	if err != nil {
		return fmt.Errorf("hostname: %w", err)
	}
	site, err := config.Web.parse(public)
	if err != nil {
		return err
	}
	hooks, err := config.webhooks()
	if err != nil {
		return err
	}
	if err := b.registry.CheckRoles(ctx, config.roles()); err != nil {
		return fmt.Errorf("roles: %w", err)
	}
	ctx = store.Vital(ctx) // a config revokes tokens and narrows roles, and a full store must not keep the broker from starting
	// The tokens come first, since only they can still be refused, and the providers and the address last, since they cannot fail.
	if err := b.registry.ConfigureTokens(ctx, config.ProvisionTokens); err != nil {
		return fmt.Errorf("provision_tokens: %w", err)
	}
	if config.Roles != nil {
		if err := b.registry.DefineRoles(ctx, config.roles()); err != nil {
			return fmt.Errorf("roles: %w", err)
		}
	}
	b.signIn.SetProviders(site.providers)
	b.webhooks.SetHooks(hooks)
	join := b.admin.CurrentJoin()
	join.Broker, join.Warning = public, config.doubt(public, b.Addr())
	b.gateway.Certificate.SetHosts(config.hosts(public))
	b.admin.SetJoin(join)
	return nil
}
