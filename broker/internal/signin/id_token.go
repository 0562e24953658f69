package signin

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/coreos/go-oidc/v3/oidc"
	"golang.org/x/oauth2"

	"github.com/qmesh/qmesh/protocol"
)

// redeem quotes no answer of the provider, which could hold a token or the client's secret.
func (p *provider) redeem(ctx context.Context, pre preLogin, code string) (u user, m membership, err error) {
	found, config, err := p.discover(ctx)
	if err != nil {
		return u, m, err
	}
	tokens, err := config.Exchange(ctx, code, oauth2.VerifierOption(pre.Verifier))
	if refused, ok := errors.AsType[*oauth2.RetrieveError](err); ok {
		reason := fmt.Sprintf("%s refuses the code with status %d, %.40q", p.Name, refused.Response.StatusCode, refused.ErrorCode)
		if refused.ErrorCode == "invalid_client" || refused.ErrorCode == "unauthorized_client" {
			reason += "; check client_id, and that client_secret is right and has not expired"
		}
		return u, m, refusal(reason)
	} else if err != nil {
		return u, m, refusal(p.Name + " does not answer for the code")
	}
	raw, _ := tokens.Extra("id_token").(string)
	subject, shown, err := p.verify(ctx, found, raw, pre.Nonce)
	if err != nil {
		return u, m, err
	}
	said, unanswered := statement{idToken: shown, accessToken: tokens.AccessToken}, false
	if (!said.settles(p.GroupsClaim) || shown.text("email") == "") && found.UserInfoEndpoint() != "" {
		info, err := found.UserInfo(ctx, oauth2.StaticTokenSource(tokens))
		unanswered = err != nil || info.Subject != subject || info.Claims(&said.userinfo) != nil
	}
	if m = p.membership(said); unanswered && said.find(p.GroupsClaim) == nil && !m.withheld {
		return u, m, refusal(fmt.Sprintf("%s gives no userinfo for this user, and the ID token has no claim %.80q", p.Name, p.GroupsClaim))
	}
	either := func(name string) string { return cmp.Or(shown.text(name), said.userinfo.text(name)) }
	return user{ID: userID(p.Issuer, subject), Name: cmp.Or(either("name"), either("preferred_username"), either("sub")), Email: either("email")}, m, nil
}

func (p *provider) verify(ctx context.Context, found *oidc.Provider, raw, nonce string) (subject string, shown claims, err error) {
	token, err := found.Verifier(&oidc.Config{ClientID: p.ClientID}).Verify(ctx, raw)
	switch {
	case err != nil || token.Claims(&shown) != nil || token.Subject == "":
		return "", nil, refusal(fmt.Sprintf("the ID token of %s does not verify: %.200v", p.Name, err))
	case !digestOf(nonce).matches(token.Nonce):
		return "", nil, refusal("the ID token has another nonce")
	case time.Since(token.IssuedAt) > p.MaxTokenAge:
		return "", nil, refusal(fmt.Sprintf("the ID token was not issued just now: its iat is %s, and max_token_age is %v; check that, and both clocks",
			token.IssuedAt.UTC().Format(time.RFC3339), protocol.Duration(p.MaxTokenAge)))
	case time.Until(token.IssuedAt) > clockSlack:
		return "", nil, refusal(fmt.Sprintf("the ID token was not issued just now: its iat is %v ahead; check both clocks",
			protocol.Duration(time.Until(token.IssuedAt).Round(time.Minute))))
	case cmp.Or(shown.text("azp"), p.ClientID) != p.ClientID:
		return "", nil, refusal("the ID token was issued to another client")
	}
	return token.Subject, shown, nil
}
