package signin

import (
	"crypto/ed25519"
	"strings"
	"testing"
	"time"

	"github.com/golang-jwt/jwt/v5"

	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol/oauth"
	"github.com/qmesh/qmesh/protocol/pki"
)

func (r *rig) refresh(token oauth.Token) oauth.Token {
	r.t.Helper()
	next, err := r.Refresh(r.ctx, visitor, token.RefreshToken)
	r.must(err)
	equal(r, "the refresh token stays", next.RefreshToken == token.RefreshToken, false)
	return next
}

func (r *rig) reuseEnds(old, latest oauth.Token) {
	r.t.Helper()
	r.refuses(errNoLogin, "used again", func() error { return errOf(r.Refresh(r.ctx, visitor, old.RefreshToken)) })
	r.expect(errOf(r.Refresh(r.ctx, visitor, latest.RefreshToken)), errNoLogin)
	r.expect(r.useJWT(latest.AccessToken), ErrRefused)
}

func TestReuseOfARefreshTokenEndsItsLoginAlone(t *testing.T) {
	run(t, func(r *rig) {
		other, first := r.login("ada"), r.login("ada")
		r.reuseEnds(first, r.refresh(r.refresh(first)))

		first = r.login("ada")
		second := r.refresh(first)
		r.must(r.useJWT(second.AccessToken))
		time.Sleep(repeatGrace)
		r.reuseEnds(first, second)

		parts := strings.Split(other.RefreshToken, ".")
		parts[2] = flip(parts[2])
		r.refuses(errNoLogin, "it is unknown", func() error { return errOf(r.Refresh(r.ctx, visitor, strings.Join(parts, "."))) })
		r.refresh(other)
	})
}

func TestALostReplyOrTwoRefreshesAtOnceEndNothing(t *testing.T) {
	run(t, func(r *rig) {
		token := r.login("ada")
		lost := r.refresh(token)
		r.must(r.useJWT(token.AccessToken))
		time.Sleep(day)
		token = r.refresh(token)

		given := make(chan oauth.Token, 8)
		equal(r, "the refreshes that pass", atOnce(cap(given), func() error {
			next, err := r.Refresh(r.ctx, visitor, token.RefreshToken)
			if given <- next; err != nil {
				return err
			}
			return r.useJWT(next.AccessToken)
		}), cap(given))
		token = <-given
		for len(given) > 0 {
			equal(r, "the token of another", (<-given).RefreshToken, token.RefreshToken)
		}
		r.reuseEnds(lost, r.refresh(token))
	})
}

func TestAJWTLastsAnHourAndALoginAWeek(t *testing.T) {
	run(t, func(r *rig) {
		token := r.login("ada")
		r.must(r.RotateKey(r.ctx, hub.Subject))
		time.Sleep(time.Hour - time.Second)
		r.must(r.useJWT(token.AccessToken))
		time.Sleep(time.Second)
		r.refuses(ErrRefused, "has expired", func() error { return r.useJWT(token.AccessToken) })
		time.Sleep(7*day - time.Hour - time.Second)
		token = r.refresh(token)
		time.Sleep(2 * time.Second)
		r.expect(r.useJWT(token.AccessToken), ErrRefused)
		r.expect(errOf(r.Refresh(r.ctx, visitor, token.RefreshToken)), errNoLogin)
	})
}

func TestTheAlgorithmOfAJWTIsPinned(t *testing.T) {
	run(t, func(r *rig) {
		var claims accessClaims
		genuine, _, err := jwt.NewParser().ParseUnverified(r.login("ada").AccessToken, &claims)
		r.must(err)
		keys, err := r.keys(r.ctx)
		r.must(err)
		signed := func(method jwt.SigningMethod, key any) func() error {
			token := jwt.NewWithClaims(method, claims)
			token.Header["kid"] = genuine.Header["kid"]
			text, err := token.SignedString(key)
			r.must(err)
			return func() error { return r.useJWT(text) }
		}
		own := keys[0].signer()
		r.must(signed(jwt.SigningMethodEdDSA, own)())
		curve, err := pki.NewKey()
		r.must(err)
		const reason = "algorithm or signature is wrong"
		r.refuses(ErrRefused, reason, signed(jwt.SigningMethodNone, jwt.UnsafeAllowNoneSignatureType))
		r.refuses(ErrRefused, reason, signed(jwt.SigningMethodHS256, []byte(own.Public().(ed25519.PublicKey))))
		r.refuses(ErrRefused, reason, signed(jwt.SigningMethodES256, curve))
		r.refuses(ErrRefused, reason, signed(jwt.SigningMethodEdDSA, signingKey{}.signer()))
		claims.ExpiresAt = nil
		r.refuses(ErrRefused, reason, signed(jwt.SigningMethodEdDSA, own))
	})
}

// script has an API key.
type script struct {
	*rig
	public  string
	private ed25519.PrivateKey
}

func (r *rig) script(name string) script {
	private := signingKey{JWT: digestOf(name)}.signer()
	s := script{r, encoding.EncodeToString(private.Public().(ed25519.PublicKey)), private}
	r.must(errOf(r.CreateAPIKey(r.ctx, hub, localapi.NewAPIKey{Name: name, PublicKey: s.public, Roles: []string{"viewer"}})))
	return s
}

func (s script) ask() string {
	s.t.Helper()
	asked, err := s.Challenge(s.ctx, visitor, s.public)
	s.must(err)
	return asked.Challenge
}

func (s script) answer(challenge string) (oauth.Token, error) {
	return s.Prove(s.ctx, visitor, s.public, challenge, encoding.EncodeToString(pki.Prove(s.private, oauth.APIKeySubject, []byte(challenge))))
}

func TestAChallengeWorksOnceForOneKeyForFiveMinutes(t *testing.T) {
	run(t, func(r *rig) {
		ci, other := r.script("ci"), r.script("other")
		challenge, late := ci.ask(), ci.ask()
		r.refuses(errBadProof, "forged", func() error { return errOf(other.answer(challenge)) })
		r.refuses(errBadProof, "wrong signature", func() error { return errOf(script{r, ci.public, other.private}.answer(challenge)) })
		r.refuses(errBadProof, "malformed", func() error { return errOf(ci.answer("a.b")) })
		equal(r, "the answers that pass", atOnce(8, func() error { return errOf(ci.answer(challenge)) }), 1)
		time.Sleep(5*time.Minute - time.Second)
		r.must(r.CleanUp(r.ctx))
		r.refuses(errBadProof, "used challenge", func() error { return errOf(ci.answer(challenge)) })
		time.Sleep(time.Second)
		r.refuses(errBadProof, "expired", func() error { return errOf(ci.answer(late)) })
	})
}

func TestARevokedAPIKeyStopsAtOnceAndForGood(t *testing.T) {
	run(t, func(r *rig) {
		ci := r.script("ci")
		token, err := ci.answer(ci.ask())
		r.must(err)
		r.must(r.useJWT(token.AccessToken))
		challenge := ci.ask()
		r.must(r.RevokeAPIKey(r.ctx, hub, "ci"))
		r.expect(errOf(r.Challenge(r.ctx, visitor, ci.public)), errBadProof)
		r.expect(errOf(ci.answer(challenge)), errBadProof)
		r.expect(r.useJWT(token.AccessToken), ErrRefused)
		r.script("ci")
		r.refuses(ErrRefused, "API key is revoked", func() error { return r.useJWT(token.AccessToken) })
	})
}
