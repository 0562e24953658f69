package broker

import (
	"cmp"
	"crypto/tls"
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
