package broker

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/qmesh/qmesh/broker/internal/registry"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/host"
	"github.com/qmesh/qmesh/protocol/link"
)

// Run serves until ctx ends, then lets the calls in flight finish within the grace period.
func (b *Broker) Run(ctx context.Context) error {
	b.passed = Sockets{}
	// The registry and the audit log outlive the links, whose last acts they record.
	records, stopRecords := context.WithCancel(context.WithoutCancel(ctx))
	g, ctx := errgroup.WithContext(ctx)
	g.Go(func() error { return b.followStore(records) })
	g.Go(func() error { b.audit.Run(records); return nil })
	g.Go(func() error {
		defer stopRecords()
		if err := b.start(ctx); err != nil || ctx.Err() != nil {
			return ignoreCanceled(err)
		}
		return b.serve(ctx)
	})
	return errors.Join(g.Wait(), b.close())
}

func ignoreCanceled(err error) error {
	if errors.Is(err, context.Canceled) {
		return nil
	}
	return err
}

func (b *Broker) start(ctx context.Context) error {
	if err := b.registry.Loaded(ctx); err != nil {
		return err
	}
	if err := b.apply(ctx, b.config); err != nil {
		return err
	}
	b.options.Logger.Info("the broker is serving", "version", b.options.Version, "listen", b.Addr().String(),
		"join", b.admin.Join.Broker, "pin", b.admin.Join.Pin)
	if b.first {
		return b.introduce(ctx)
	}
	return nil
}

func (b *Broker) serve(ctx context.Context) error {
	links, closeLinks := context.WithCancel(context.WithoutCancel(ctx))
	defer closeLinks()
	listening, stopListening := context.WithCancel(links)
	defer stopListening()
	g, ctx := errgroup.WithContext(ctx)
	g.Go(func() error {
		return b.listener.Serve(listening, func(conn *link.Conn) { b.gateway.Serve(links, conn) })
	})
	if b.cluster != nil {
		g.Go(func() error { return b.cluster.Run(links) })
		select {
		case <-b.cluster.Joined():
		case <-ctx.Done():
		}
	}
	g.Go(func() error { return b.presence.Run(ctx) })
	select {
	case <-b.presence.Loaded():
	case <-ctx.Done():
	}
	g.Go(func() error { return b.webhooks.Run(ctx) })
	g.Go(func() error {
		return host.ServeHTTP(links, b.options.Sockets.Admin, http.HandlerFunc(b.admin.ServeSocket))
	})
	if scrapes := b.options.Sockets.metrics; scrapes != nil {
		g.Go(func() error { return host.ServeHTTP(links, scrapes, b.metrics.Handler()) })
	}
	g.Go(func() error { return b.web.Run(links) })
	g.Go(func() error { return b.vault.Run(links) })
	g.Go(func() error { b.cleanUp(ctx); return nil })
	g.Go(func() error { b.mindStore(ctx); return nil })
	close(b.ready)

	<-ctx.Done()
	b.options.Logger.Info("stopping: calls in flight may finish", "grace", b.config.ShutdownGrace.String())
	grace, cancel := context.WithTimeout(links, time.Duration(b.config.ShutdownGrace))
	defer cancel()
	b.drain(grace, stopListening)
	closeLinks()
	defer b.router.Wait()
	return g.Wait()
}

// drain serves for as long as it waits for slow calls and admin requests. In a cluster, it first gives a third of the grace period to
// sending machines to other brokers.
func (b *Broker) drain(grace context.Context, stopListening func()) {
	if b.cluster != nil {
		moving, cancel := context.WithTimeout(grace, max(time.Duration(b.config.ShutdownGrace)/3, time.Second))
		defer cancel()
		b.cluster.Evacuate(moving)
	}
	end, _ := grace.Deadline()
	serving, cancel := context.WithDeadline(grace, end.Add(-protocol.MaxRefusal))
	defer cancel()
	b.admin.AwaitIdle(serving)
	b.router.Quiesce(grace)
	stopListening()
	b.router.Drain(grace)
	if b.cluster != nil {
		parting, cancel := context.WithTimeout(context.WithoutCancel(grace), protocol.MaxRefusal)
		defer cancel()
		b.cluster.Leave(parting)
	}
}

// introduce says how to begin. A token goes only to a terminal, never into the log.
func (b *Broker) introduce(ctx context.Context) error {
	command := "qmesh"
	if b.config.AdminSocket != localapi.DefaultAdminSocket {
		command += " --socket " + b.config.AdminSocket
	}
	b.options.Logger.Info("to add a machine, make a join link on this host", "run", command+" admin token create")
	b.options.Logger.Info("to sign in to the console, make an account on this host", "run", command+" admin break-glass set NAME",
		"console", cmp.Or(b.web.PublicURL, "https://"+b.admin.Join.Broker))
	if b.options.Terminal == nil {
		b.options.Logger.Info("to make a machine the first admin, make an auth token on this host", "run", command+" admin auth-token")
		return nil
	}
	token, expires, err := b.registry.CreateAuthToken(ctx, registry.BrokerActor)
	if err != nil {
		return err
	}
	_, err = fmt.Fprintf(b.options.Terminal, "\nTo make a machine the first admin, enrol it and run there, before %s:\n\n"+
		"    qmesh self-authorize %s\n\n", expires.Format("2006-01-02 15:04 MST"), token)
	return err
}
