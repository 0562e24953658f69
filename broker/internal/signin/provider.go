package signin

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"net/http"
	"slices"
	"time"

	"github.com/coreos/go-oidc/v3/oidc"
	"golang.org/x/oauth2"
	"golang.org/x/sync/singleflight"

	"github.com/qmesh/qmesh/protocol"
)

const (
	providerPatience = 10 * time.Second
	// discoveryLife is how long a provider's endpoints and keys are trusted before they are fetched afresh.
	discoveryLife = time.Hour
	// maxProviderAnswer bounds each answer of a provider.
	maxProviderAnswer = 1 << 20
)

// Provider is an OpenID provider as the config has it.
type Provider struct {
	Name, Issuer, ClientID, ClientSecret, RedirectURL string
	Scopes                                            []string
	GroupsClaim                                       string
	MaxTokenAge                                       time.Duration
	Roots                                             *x509.CertPool      // nil for the system's
	Roles                                             map[string][]string // by group
}

// provider finds its endpoints when they are first needed, so one that is down holds up nothing else.
type provider struct {
	Provider
	client    *http.Client
	discovery singleflight.Group
	// Only the one function that discovery runs at a time touches these.
	found   *oidc.Provider
	foundAt time.Time
}

// SetProviders replaces them.
func (s *Service) SetProviders(configured []Provider) {
	providers := make([]*provider, len(configured))
	for i, p := range configured {
		transport := &http.Transport{Proxy: http.ProxyFromEnvironment, DisableKeepAlives: true, TLSClientConfig: &tls.Config{RootCAs: p.Roots}}
		providers[i] = &provider{Provider: p, client: &http.Client{Transport: guarded{transport}, Timeout: providerPatience}}
	}
	s.providers.Store(&providers)
}

// guarded keeps a provider's documents and redirects from leading off HTTPS, and bounds its answers.
type guarded struct{ http.RoundTripper }

func (g guarded) RoundTrip(req *http.Request) (*http.Response, error) {
	if req.URL.Scheme != "https" {
		return nil, errors.New("the provider names an endpoint that is not https")
	}
	resp, err := g.RoundTripper.RoundTrip(req)
	if err == nil {
		resp.Body = http.MaxBytesReader(nil, resp.Body, maxProviderAnswer)
	}
	return resp, err
}

// Providers returns their names.
func (s *Service) Providers() (names []string) {
	for _, p := range *s.providers.Load() {
		names = append(names, p.Name)
	}
	return names
}

func (s *Service) findProvider(match func(*provider) bool) *provider {
	providers := *s.providers.Load()
	if at := slices.IndexFunc(providers, match); at >= 0 {
		return providers[at]
	}
	return nil
}

func (s *Service) providerOf(issuer string) *provider {
	return s.findProvider(func(p *provider) bool { return p.Issuer == issuer })
}

func (p *provider) rolesFor(groups []string) (roles []string) {
	for _, group := range groups {
		roles = append(roles, p.Roles[group]...)
	}
	slices.Sort(roles)
	return slices.Compact(roles)
}

func (p *provider) discover(ctx context.Context) (*oidc.Provider, *oauth2.Config, error) {
	result, err, _ := p.discovery.Do("", func() (_ any, err error) {
		if p.found == nil || time.Since(p.foundAt) > discoveryLife {
			p.found, err = oidc.NewProvider(oidc.ClientContext(context.WithoutCancel(ctx), p.client), p.Issuer)
			p.foundAt = time.Now()
		}
		return p.found, err
	})
	if mismatch, ok := errors.AsType[*oidc.IssuerMismatchError](err); ok {
		return nil, nil, protocol.Errorf(protocol.InvalidState, "%s calls itself %.200q, and the config has %q", p.Name, mismatch.Discovered, p.Issuer).
			WithHint("spell issuer exactly as the provider does; for Entra ID, with the tenant's ID")
	}
	if err != nil {
		return nil, nil, protocol.Errorf(protocol.BrokerUnreachable, "cannot reach %s: %.200s", p.Name, err.Error()).
			WithHint("try again, or sign in with a break-glass account")
	}
	found := result.(*oidc.Provider)
	return found, &oauth2.Config{ClientID: p.ClientID, ClientSecret: p.ClientSecret, Endpoint: found.Endpoint(), RedirectURL: p.RedirectURL, Scopes: p.Scopes}, nil
}
