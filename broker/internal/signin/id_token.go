package signin

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/coreos/go-oidc/v3/oidc"
	"golang.org/x/oauth2"

	"github.com/qmesh/qmesh/protocol"
)

// claims are those of an ID token, or of userinfo.
type claims map[string]json.RawMessage

func (c claims) text(name string) (text string) {
	_ = json.Unmarshal(c[name], &text) // anything else counts as absent
	return protocol.Clip(text, maxClaim)
}

// list takes one text or several. Dots in the name lead into objects, unless a claim has that very name.
func (c claims) list(name string) (texts []string, found bool) {
	if raw, ok := c[name]; ok {
		if json.Unmarshal(raw, &texts) != nil {
			texts = []string{c.text(name)}
		}
		return texts, true
	}
	var inner claims
	if outer, rest, _ := strings.Cut(name, "."); rest != "" && json.Unmarshal(c[outer], &inner) == nil {
		return inner.list(rest)
	}
	return nil, false
}

// redeem quotes no answer of the provider, which could hold a token or the client's secret.
func (p *provider) redeem(ctx context.Context, pre preLogin, code string) (u user, err error) {
	found, config, err := p.discover(ctx)
	if err != nil {
		return u, err
	}
	tokens, err := config.Exchange(ctx, code, oauth2.VerifierOption(pre.Verifier))
	if refused, ok := errors.AsType[*oauth2.RetrieveError](err); ok {
		return u, refusal(fmt.Sprintf("%s refuses the code with status %d, %.40q", p.Name, refused.Response.StatusCode, refused.ErrorCode))
	} else if err != nil {
		return u, refusal(p.Name + " does not answer for the code")
	}
	raw, _ := tokens.Extra("id_token").(string)
	token, err := found.Verifier(&oidc.Config{ClientID: p.ClientID}).Verify(ctx, raw)
	var shown, more claims
	switch {
	case err != nil || token.Claims(&shown) != nil || token.Subject == "":
		return u, refusal(fmt.Sprintf("the ID token of %s does not verify: %.100v", p.Name, err))
	case !digestOf(pre.Nonce).matches(token.Nonce):
		return u, refusal("the ID token has another nonce")
	case time.Since(token.IssuedAt) > p.MaxTokenAge || time.Until(token.IssuedAt) > clockSlack:
		return u, refusal("the ID token was not issued just now; check both clocks")
	case cmp.Or(shown.text("azp"), p.ClientID) != p.ClientID:
		return u, refusal("the ID token was issued to another client")
	}
	groups, hasGroups := shown.list(p.GroupsClaim)
	if (!hasGroups || shown.text("email") == "") && found.UserInfoEndpoint() != "" {
		info, err := found.UserInfo(ctx, oauth2.StaticTokenSource(tokens))
		if sound := err == nil && info.Subject == token.Subject && info.Claims(&more) == nil; !sound && !hasGroups {
			return u, refusal(p.Name + " gives no userinfo for this user")
		}
	}
	if !hasGroups {
		groups, _ = more.list(p.GroupsClaim)
	}
	either := func(name string) string { return cmp.Or(shown.text(name), more.text(name)) }
	u = user{ID: userID(p.Issuer, token.Subject), Name: cmp.Or(either("name"), either("preferred_username"), either("sub")), Email: either("email")}
	for _, group := range groups { // only those that mean something here are kept, so their number is bounded
		if p.Roles[group] != nil && !slices.Contains(u.Groups, group) {
			u.Groups = append(u.Groups, group)
		}
	}
	return u, nil
}
