package signin

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/coreos/go-oidc/v3/oidc"
	"golang.org/x/oauth2"

	"github.com/qmesh/qmesh/protocol"
)

const (
	// PreLoginLifetime is how long a visitor may stay with the provider.
	PreLoginLifetime = 10 * time.Minute
	// clockSlack is how far a provider's clock may be ahead.
	clockSlack = time.Minute
	maxClaim   = 200
)

// errNotSignedIn answers a return from a provider that does not hold, unless only the groups are at fault.
var errNotSignedIn = protocol.Errorf(protocol.Unauthenticated, "the sign-in did not go through").
	WithHint("try again; if it lasts, you may have no role here, and an admin finds the reason in the audit log")

// preLogin is stored under its state's hash, until the visitor returns.
type preLogin struct {
	lapse
	Issuer   string `cbor:"2,keyasint"`
	Nonce    string `cbor:"3,keyasint"`
	Verifier string `cbor:"4,keyasint"`
	Next     string `cbor:"5,keyasint"`
}

// BeginSignIn returns where to send the visitor, and the state that its browser must bring back.
func (s *Service) BeginSignIn(ctx context.Context, v Visitor, name, next string) (location, state string, err error) {
	p := s.findProvider(func(p *provider) bool { return p.Name == name })
	if p == nil {
		return "", "", protocol.Errorf(protocol.NotFound, "there is no such provider").WithHint("pick one of those below")
	}
	if err := s.starts.allow(v.Address); err != nil {
		return "", "", err
	}
	_, config, err := p.discover(ctx)
	if err != nil {
		return "", "", err
	}
	if !strings.HasPrefix(config.Endpoint.AuthURL, "https://") {
		return "", "", protocol.Errorf(protocol.InvalidState, "%s names a sign-in page that is not https", p.Name)
	}
	state = newSecret()
	pre, err := change(ctx, s, preLoginPrefix+nameFor(state), func(e *edit[preLogin]) error {
		e.record = preLogin{lapseIn(PreLoginLifetime), p.Issuer, newSecret(), oauth2.GenerateVerifier(), next}
		return nil
	})
	return config.AuthCodeURL(state, oidc.Nonce(pre.Nonce), oauth2.S256ChallengeOption(pre.Verifier)), state, err
}

// Return is what a visitor brings back from a provider.
type Return struct {
	State, Code, Issuer, Error string
	// BrowserState is from the cookie, and ties the return to the browser that left.
	BrowserState string
}

// FinishSignIn starts a session, and returns where the visitor wanted to go.
func (s *Service) FinishSignIn(ctx context.Context, v Visitor, back Return) (cookies Cookies, next string, err error) {
	pre, err := change(ctx, s, preLoginPrefix+nameFor(back.State), func(e *edit[preLogin]) error {
		e.remove = true
		if !digestOf(back.State).matches(back.BrowserState) {
			return refusal("the state is not this browser's")
		}
		if !e.record.live() {
			return refusal("the state is unknown, used or expired")
		}
		return nil
	})
	var u user
	if err == nil {
		u, err = s.identify(ctx, pre, back)
	}
	if refused, ok := errors.AsType[groupless](err); ok {
		explained := protocol.Errorf(protocol.Unauthenticated, "%s: %s", errNotSignedIn.Message, refused.verdict).WithHint("%s", refused.lack)
		return cookies, "", s.conceal(err, v, actionSignIn, explained)
	}
	if err != nil {
		return cookies, "", s.conceal(err, v, actionSignIn, errNotSignedIn)
	}
	cookies, err = s.startSession(ctx, v, u)
	return cookies, pre.Next, err
}

func (s *Service) identify(ctx context.Context, pre preLogin, back Return) (user, error) {
	p := s.providerOf(pre.Issuer)
	switch {
	case p == nil || back.Issuer != "" && back.Issuer != p.Issuer:
		return user{}, refusal("the answer is from another provider")
	case back.Error != "":
		return user{}, refusal(fmt.Sprintf("%s says %.60q", p.Name, back.Error))
	}
	shown, member, err := p.redeem(oidc.ClientContext(ctx, p.client), pre, back.Code)
	if err != nil {
		return user{}, err
	}
	who := fmt.Sprintf("%.60s from %s", s.principal(shown).Name, p.Name)
	if member.withheld {
		return user{}, groupless{refusal(who + " has groups that did not come"), member.lack}
	}
	// The groups are stored also when they give no role, since that takes the roles of open sessions too.
	u, err := change(ctx, s, userPrefix+shown.ID, func(e *edit[user]) error {
		u := &e.record
		u.ID, u.Issuer, u.Epoch = shown.ID, p.Issuer, cmp.Or(u.Epoch, newEpoch())
		u.Name, u.Email, u.Groups = shown.Name, shown.Email, member.groups
		if len(s.roles(*u)) > 0 {
			u.SignedInAt = time.Now()
		} else if !e.exists {
			e.keep = true // a stranger leaves no record
		}
		return nil
	})
	switch {
	case err != nil || len(s.roles(u)) > 0:
		return u, err
	case u.Revoked:
		return u, refusal(who + " is revoked; to let them back in, run: qmesh admin user roles " + u.ID + " --from-groups")
	case member.groups == nil:
		return u, groupless{refusal(who + " has no group that gives a role"), member.lack}
	}
	return u, refusal("an admin has taken all roles from " + who)
}

// groupless refuses someone whom the provider vouches for. The lack is about their own claims, so they may hear it, as
// whoever sets up a provider must.
type groupless struct {
	verdict refusal
	lack    string
}

func (g groupless) Error() string { return string(g.verdict) + ": " + g.lack }

func (g groupless) Unwrap() error { return refusal(g.Error()) }
