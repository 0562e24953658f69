package broker

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/qmesh/qmesh/broker/internal/authority"
	"github.com/qmesh/qmesh/broker/internal/signin"
	"github.com/qmesh/qmesh/broker/internal/web"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/pki"
)

const (
	defaultTokenAge = 300 * time.Second
	maxTokenAge     = 600 * time.Second
	maxProviders    = 16
)

// Web is the settings of HTTPS and of signing in.
type Web struct {
	PublicURL      string   `config:"public_url"`
	CertFile       string   `config:"cert_file"`
	KeyFile        string   `config:"key_file"`
	TrustedProxies []string `config:"trusted_proxies"`

	SessionIdle     protocol.Duration `config:"session_idle"`
	SessionLifetime protocol.Duration `config:"session_lifetime"`
	LoginLifetime   protocol.Duration `config:"login_lifetime"`
	CodeLifetime    protocol.Duration `config:"code_lifetime"`
	Lockout         protocol.Duration `config:"lockout"`
	KeyRotation     protocol.Duration `config:"key_rotation"`
	KeyRetention    protocol.Duration `config:"key_retention"`
	SameSite        string            `config:"same_site"`
	BindIP          bool              `config:"bind_ip"`
	BindUserAgent   bool              `config:"bind_user_agent"`

	OIDC []Provider `config:"oidc"`
}

// Provider is an OpenID provider through which operators sign in.
type Provider struct {
	Name             string            `config:"name"`
	Issuer           string            `config:"issuer"`
	ClientID         string            `config:"client_id"`
	ClientSecret     string            `config:"client_secret"`
	ClientSecretFile string            `config:"client_secret_file"`
	RedirectURL      string            `config:"redirect_url"`
	Scopes           []string          `config:"scopes"`
	GroupsClaim      string            `config:"groups_claim"`
	MaxTokenAge      protocol.Duration `config:"max_token_age"`
	CAFile           string            `config:"ca_file"`
	Groups           []Group           `config:"groups"`
}

// Group gives the members of a provider's group roles.
type Group struct {
	Name  string   `config:"name"`
	Roles []string `config:"roles"`
}

func defaultWeb() Web {
	return Web{
		SessionIdle: protocol.Duration(time.Hour), SessionLifetime: protocol.Duration(8 * time.Hour), LoginLifetime: protocol.Duration(7 * day),
		CodeLifetime: protocol.Duration(10 * time.Minute), Lockout: protocol.Duration(15 * time.Minute),
		KeyRotation: protocol.Duration(7 * day), KeyRetention: protocol.Duration(day), SameSite: "lax",
	}
}

// webSettings are Web in the spelling that the parts work with.
type webSettings struct {
	site      web.Site
	providers []signin.Provider
	url       string // the public one, or else that of the hostname
}

func (w Web) times() signin.Times {
	return signin.Times{
		SessionIdle: time.Duration(w.SessionIdle), SessionLifetime: time.Duration(w.SessionLifetime), LoginLifetime: time.Duration(w.LoginLifetime),
		KeyRotation: time.Duration(w.KeyRotation), KeyRetention: time.Duration(w.KeyRetention),
		CodeLifetime: time.Duration(w.CodeLifetime), Lockout: time.Duration(w.Lockout),
	}
}

func (w Web) parse(hostname string) (parsed webSettings, err error) {
	var faults []error
	check := func(key string, err error) {
		if err != nil {
			faults = append(faults, fmt.Errorf("web.%s: %w", key, err))
		}
	}
	if w.PublicURL != "" {
		public, err := parseHTTPS(w.PublicURL)
		if err == nil && strings.Trim(public.Path, "/") != "" {
			err = errors.New("it must have no path, since the console needs a host of its own")
		}
		check("public_url", err)
		if err == nil {
			parsed.site.PublicURL = "https://" + strings.TrimSuffix(strings.ToLower(public.Host), ":443")
		}
	}
	parsed.url = cmp.Or(parsed.site.PublicURL, "https://"+strings.TrimSuffix(hostname, ":443"))
	if (w.CertFile == "") != (w.KeyFile == "") {
		check("cert_file", errors.New("set it together with key_file"))
	} else if w.CertFile != "" {
		_, err := w.certificate()
		check("cert_file", err)
	}
	for _, text := range w.TrustedProxies {
		prefix, err := parseNetwork(text)
		check("trusted_proxies", err)
		parsed.site.Proxies = append(parsed.site.Proxies, prefix)
	}
	check("session_idle", w.SessionIdle.AtLeast(time.Second))
	check("session_lifetime", w.SessionLifetime.AtLeast(time.Second))
	check("login_lifetime", w.LoginLifetime.AtLeast(time.Second))
	check("code_lifetime", w.CodeLifetime.AtLeast(time.Second))
	check("lockout", w.Lockout.AtLeast(time.Second))
	check("key_rotation", w.KeyRotation.AtLeast(time.Second))
	check("key_retention", w.KeyRetention.AtLeast(time.Second))
	switch strings.ToLower(w.SameSite) {
	case "lax":
		parsed.site.SameSite = http.SameSiteLaxMode
	case "strict":
		parsed.site.SameSite = http.SameSiteStrictMode
	default:
		check("same_site", fmt.Errorf("%.40q is neither lax nor strict", w.SameSite))
	}
	if len(w.OIDC) > maxProviders {
		check("oidc", fmt.Errorf("list at most %d", maxProviders))
	}
	for i, configured := range w.OIDC {
		p, err := configured.parse(parsed.url)
		if err == nil && slices.ContainsFunc(parsed.providers, func(other signin.Provider) bool { return other.Name == p.Name || other.Issuer == p.Issuer }) {
			err = errors.New("another has the same name or issuer")
		}
		parsed.providers = append(parsed.providers, p)
		if err != nil {
			check("oidc", fmt.Errorf("entry %d: %w", i+1, err))
		}
	}
	return parsed, errors.Join(faults...)
}

func (w Web) certificate() (tls.Certificate, error) { return authority.ReadPair(w.CertFile, w.KeyFile) }

func parseHTTPS(text string) (*url.URL, error) {
	parsed, err := url.Parse(text)
	if err != nil || parsed.Scheme != "https" || parsed.Hostname() == "" || parsed.User != nil || parsed.RawQuery+parsed.Fragment != "" {
		return nil, errors.New("it must be a URL that starts with https://, and has no user or query")
	}
	return parsed, nil
}

func parseNetwork(text string) (netip.Prefix, error) {
	if ip, err := netip.ParseAddr(text); err == nil {
		return netip.PrefixFrom(ip.Unmap(), ip.Unmap().BitLen()), nil
	}
	prefix, err := netip.ParsePrefix(text)
	if err != nil {
		return prefix, fmt.Errorf("%.60q is neither an IP address nor a network such as 10.0.0.0/8", text)
	}
	return prefix, nil
}

func (p Provider) parse(ownURL string) (parsed signin.Provider, err error) {
	parsed = signin.Provider{
		Issuer: p.Issuer, ClientID: p.ClientID, ClientSecret: p.ClientSecret, RedirectURL: cmp.Or(p.RedirectURL, ownURL+web.CallbackPath),
		Scopes: strings.Fields(cmp.Or(strings.Join(p.Scopes, " "), "openid profile email")), GroupsClaim: cmp.Or(p.GroupsClaim, "groups"),
		MaxTokenAge: cmp.Or(time.Duration(p.MaxTokenAge), defaultTokenAge), Roles: make(map[string][]string),
	}
	issuer, err := parseHTTPS(p.Issuer)
	if err != nil {
		return parsed, fmt.Errorf("issuer: %w", err)
	}
	parsed.Name = cmp.Or(p.Name, issuer.Hostname())
	switch redirect, err := parseHTTPS(parsed.RedirectURL); {
	case err != nil || redirect.Path != web.CallbackPath:
		return parsed, fmt.Errorf("redirect_url: it must start with https://, and have the path %s", web.CallbackPath)
	case p.ClientID == "":
		return parsed, errors.New("client_id: it is missing")
	case !slices.Contains(parsed.Scopes, "openid"):
		return parsed, errors.New("scopes: they must include openid")
	case parsed.MaxTokenAge > maxTokenAge:
		return parsed, fmt.Errorf("max_token_age: it is at most %v", protocol.Duration(maxTokenAge))
	case len(p.Groups) == 0:
		return parsed, errors.New("groups: with none, nobody could sign in; add one such as {name: mesh-admins, roles: [admin]}")
	case p.ClientSecret != "" && p.ClientSecretFile != "":
		return parsed, errors.New("client_secret_file: client_secret is set too; keep one")
	}
	for _, group := range p.Groups {
		if group.Name == "" || len(group.Roles) == 0 {
			return parsed, errors.New("groups: each needs a name and roles")
		}
		for _, role := range group.Roles {
			if err := protocol.CheckName("role", role); err != nil {
				return parsed, fmt.Errorf("groups: %w", err)
			}
		}
		parsed.Roles[group.Name] = append(parsed.Roles[group.Name], group.Roles...)
	}
	if p.ClientSecretFile != "" {
		if parsed.ClientSecret, err = readSecret(p.ClientSecretFile); err != nil {
			return parsed, fmt.Errorf("client_secret_file: %w", err)
		}
	}
	if p.CAFile != "" {
		if parsed.Roots, err = readPool(p.CAFile); err != nil {
			return parsed, fmt.Errorf("ca_file: %w", err)
		}
	}
	return parsed, nil
}

func readSecret(path string) (string, error) {
	text, err := authority.ReadText(path)
	return strings.TrimSpace(string(text)), err
}

func readPool(path string) (*x509.CertPool, error) {
	text, err := authority.ReadText(path)
	if err != nil {
		return nil, err
	}
	roots, err := pki.ParseCertificates(text)
	pool := x509.NewCertPool()
	for _, root := range roots {
		pool.AddCert(root)
	}
	return pool, err
}
