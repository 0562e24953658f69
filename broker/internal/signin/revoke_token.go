package signin

import (
	"context"
	"errors"
	"strings"

	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/oauth"
)

// RevokeToken ends any token that the token endpoint gives, or says that it cannot. One that does not hold counts as
// ended already (RFC 7009, section 2.2). The kinds differ in their number of parts, so no hint is needed.
func (s *Service) RevokeToken(ctx context.Context, v Visitor, token string) (err error) {
	switch strings.Count(token, ".") {
	case 1:
		err = s.endRegistrationCode(ctx, v, token)
	case 2:
		err = s.conceal(s.endAccessToken(ctx, v, token), v, "access token", nil)
	default:
		err = s.Logout(ctx, v, token)
	}
	if errors.Is(err, oauth.InvalidGrant) {
		return nil
	}
	return err
}

// endAccessToken ends the login that a JWT names. An API key's has none, and the key would only get another.
func (s *Service) endAccessToken(ctx context.Context, v Visitor, token string) error {
	if err := s.proofs.allow(v.Address); err != nil {
		return err
	}
	claims, err := s.parse(ctx, token)
	if err != nil {
		return err
	}
	if claims.Login == "" {
		if _, err := s.keyPrincipal(ctx, claims.Subject, claims.KeyEpoch); err != nil {
			return err
		}
		return oauth.UnsupportedToken.With("the JWT of an API key ends within the hour, or with its key: qmesh admin api-key revoke NAME")
	}
	_, err = change(ctx, s, sessionPrefix+claims.Login, func(e *edit[session]) error {
		if e.record.Refresh == nil {
			return refusal("its login was revoked, or has ended")
		}
		u, err := s.userOf(ctx, e.record)
		e.remove = true
		e.audit(s.principal(u).Subject, actionSignOut, "from %s", v.Address)
		return err
	})
	return err
}

// endRegistrationCode leaves the approval, with which the machine may ask for another.
func (s *Service) endRegistrationCode(ctx context.Context, v Visitor, code string) error {
	if err := s.proofs.allow(v.Address); err != nil {
		return err
	}
	id, secret, _ := strings.Cut(code, ".")
	_, err := change(ctx, s, admissionPrefix+protocol.Clip(id, protocol.MaxNameLength), func(e *edit[admission]) error {
		e.keep, e.record.Code = !e.record.Code.matches(secret), digest{}
		return nil
	})
	return err
}
