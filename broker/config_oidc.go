package broker

import (
	"cmp"
	"crypto/x509"
	"errors"
	"fmt"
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
	// maxTokenAge is also the default, since Entra ID dates its tokens five minutes back. The nonce shows that one is fresh.
	maxTokenAge  = 600 * time.Second
	maxProviders = 16
)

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

func (p Provider) parse(ownURL string) (parsed signin.Provider, err error) {
	parsed = signin.Provider{
		Issuer: p.Issuer, ClientID: p.ClientID, ClientSecret: p.ClientSecret, RedirectURL: cmp.Or(p.RedirectURL, ownURL+web.CallbackPath),
		Scopes: strings.Fields(cmp.Or(strings.Join(p.Scopes, " "), "openid profile email")), GroupsClaim: cmp.Or(p.GroupsClaim, "groups"),
		MaxTokenAge: cmp.Or(time.Duration(p.MaxTokenAge), maxTokenAge), Roles: make(map[string][]string),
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
	if err != nil {
		return "", err
	}
	lines := protocol.TokenLines(string(text))
	if len(lines) > 1 {
		return "", fmt.Errorf("%s must hold one line that is no # comment, and has %d", path, len(lines))
	}
	return strings.Join(lines, ""), nil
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
