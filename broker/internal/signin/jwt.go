package signin

import (
	"context"
	"errors"
	"time"

	"github.com/golang-jwt/jwt/v5"

	"github.com/qmesh/qmesh/broker/internal/store"
	"github.com/qmesh/qmesh/protocol/oauth"
	"github.com/qmesh/qmesh/protocol/pki"
)

const (
	accessLifetime = time.Hour
	audience       = "qmesh-admin"
)

// accessClaims carry no right. They name a login or an API key, whose roles are read at each request.
type accessClaims struct {
	jwt.RegisteredClaims
	Login    string `json:"sid,omitempty"`
	Rotation int    `json:"rotation,omitempty"` // of the login's refresh token
	KeyEpoch string `json:"key_epoch,omitempty"`
}

func (s *Service) issue(ctx context.Context, claims accessClaims, subject, refreshToken string) (oauth.Token, error) {
	keys, err := s.keys(ctx)
	if err != nil {
		return oauth.Token{}, err
	}
	now := time.Now()
	claims.RegisteredClaims = jwt.RegisteredClaims{
		ID: pki.NewID(8), Issuer: s.Pin, Subject: subject, Audience: jwt.ClaimStrings{audience},
		IssuedAt: jwt.NewNumericDate(now), ExpiresAt: jwt.NewNumericDate(now.Add(accessLifetime)),
	}
	token := jwt.NewWithClaims(jwt.SigningMethodEdDSA, claims)
	token.Header["kid"] = keys[0].ID
	signed, err := token.SignedString(keys[0].signer())
	return oauth.Token{
		AccessToken: signed, TokenType: "Bearer", ExpiresIn: oauth.Seconds(accessLifetime), RefreshToken: refreshToken, Scope: oauth.ScopeOperator,
	}, err
}

// Bearer returns who a JWT stands for, or ErrRefused.
func (s *Service) Bearer(ctx context.Context, v Visitor, token string) (Principal, error) {
	who, err := s.bearer(ctx, token)
	return who, s.conceal(err, v, "access token", ErrRefused)
}

// parse checks a JWT's signature and times, and not whether what it names still stands.
func (s *Service) parse(ctx context.Context, text string) (claims accessClaims, err error) {
	var noKey error
	_, err = jwt.ParseWithClaims(text, &claims, func(token *jwt.Token) (any, error) {
		id, _ := token.Header["kid"].(string)
		key, _, err := s.verifier(ctx, id)
		noKey = err
		return key.signer().Public(), err
	}, jwt.WithValidMethods([]string{jwt.SigningMethodEdDSA.Alg()}), jwt.WithExpirationRequired(), jwt.WithAudience(audience),
		jwt.WithIssuer(s.Pin), jwt.WithStrictDecoding())
	switch {
	case noKey != nil:
		return claims, noKey
	case errors.Is(err, jwt.ErrTokenExpired):
		return claims, refusal("it has expired")
	case err != nil:
		return claims, refusal("it is malformed, or its algorithm or signature is wrong")
	}
	return claims, nil
}

func (s *Service) bearer(ctx context.Context, text string) (Principal, error) {
	claims, err := s.parse(ctx, text)
	if err != nil {
		return Principal{}, err
	}
	if claims.Login == "" {
		return s.keyPrincipal(ctx, claims.Subject, claims.KeyEpoch)
	}
	held, _, err := store.Load[session](ctx, s.Store, sessionPrefix+claims.Login)
	if err == nil && (held.Refresh == nil || time.Now().After(s.end(held))) {
		err = refusal("its login was revoked, or has ended")
	}
	if err != nil {
		return Principal{}, err
	}
	if !held.Refresh.Arrived {
		_ = s.noteArrival(ctx, claims) // a full disk must not shut operators out, and the next request tries again
	}
	u, err := s.userOf(ctx, held)
	return s.principal(u), err
}
