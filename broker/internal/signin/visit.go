package signin

import (
	"context"
	"slices"
	"strings"
	"time"

	"github.com/qmesh/qmesh/broker/internal/audit"
	"github.com/qmesh/qmesh/broker/internal/store"
	"github.com/qmesh/qmesh/protocol"
)

// ErrCSRF refuses a change that does not carry the session's token.
var ErrCSRF = protocol.Errorf(protocol.NotAllowed, "the CSRF token is missing or out of date").WithHint("load the page again, and repeat the change")

// Visit is a request within a session.
type Visit struct {
	Principal
	ID string
	// Cookie, if set, is the session's under the current signing key.
	Cookie string

	service *Service
	visitor Visitor
	held    session
}

// Resume returns the session that a cookie stands for, or ErrRefused.
func (s *Service) Resume(ctx context.Context, v Visitor, cookie string) (*Visit, error) {
	visit, err := s.resume(ctx, v, cookie)
	return visit, s.conceal(err, v, actionCookie, ErrRefused)
}

func (s *Service) resume(ctx context.Context, v Visitor, cookie string) (*Visit, error) {
	parts := strings.SplitN(cookie, ".", 5)
	switch {
	case parts[0] != cookieVersion:
		return nil, refusal("its version is missing or unknown")
	case len(parts) != 4 || slices.Contains(parts, ""):
		return nil, refusal("it is malformed")
	}
	visit := &Visit{ID: parts[1], service: s, visitor: v}
	key, current, err := s.verifier(ctx, parts[2])
	if err != nil {
		return nil, err
	}
	if !macMatches(parts[3], key.Cookie, visit.ID, key.ID) {
		return nil, refusal("its MAC is wrong")
	}
	held, revision, err := store.Load[session](ctx, s.Store, sessionPrefix+visit.ID)
	switch {
	case err != nil:
		return nil, err
	case revision == 0 || held.Refresh != nil:
		return nil, refusal("its session was revoked, or has ended")
	case time.Since(held.SeenAt) >= s.SessionIdle:
		return nil, refusal("its session was idle for too long")
	case time.Now().After(s.end(held)):
		return nil, refusal("its session has expired")
	case s.BindIP && held.Address != v.Address:
		return nil, refusal("it comes from another IP address")
	case s.BindUserAgent && held.UserAgent != v.storedAgent():
		return nil, refusal("it comes from another user agent")
	}
	u, err := s.userOf(ctx, held)
	if err != nil {
		return nil, err
	}
	visit.Principal, visit.held = s.principal(u), held
	if key.ID != current.ID {
		visit.Cookie = cookieFor(visit.ID, current)
	}
	return visit, nil
}

func (v *Visit) change(ctx context.Context, decide func(*edit[session])) (err error) {
	v.held, err = change(ctx, v.service, sessionPrefix+v.ID, func(e *edit[session]) error {
		if !e.exists {
			return ErrRefused
		}
		decide(e)
		return nil
	})
	return err
}

// Touch starts the idle time again.
func (v *Visit) Touch(ctx context.Context) error {
	if time.Since(v.held.SeenAt) < v.service.SessionIdle/touchesPerIdle {
		return nil
	}
	return v.change(ctx, func(e *edit[session]) { e.record.SeenAt = time.Now() })
}

func (v *Visit) hasCSRF(token string) bool {
	return v.held.CSRF.matches(token) && slices.Equal(v.held.Roles, v.Party.Roles)
}

// CheckCSRF takes the token that was submitted, never that of the cookie.
func (v *Visit) CheckCSRF(submitted string) error {
	if v.hasCSRF(submitted) {
		return nil
	}
	v.service.Audit.Refuse(v.Subject, "CSRF token", audit.Subject{}, ErrCSRF)
	return ErrCSRF
}

// CSRF returns the token for a page's forms: the cookie's while that holds, and else a new one.
func (v *Visit) CSRF(ctx context.Context, cookie string) (string, error) {
	if v.hasCSRF(cookie) {
		return cookie, nil
	}
	token := newSecret()
	return token, v.change(ctx, func(e *edit[session]) { e.record.CSRF, e.record.Roles = digestOf(token), v.Party.Roles })
}

// End signs out.
func (v *Visit) End(ctx context.Context) error {
	return v.change(ctx, func(e *edit[session]) {
		e.remove = true
		e.audit(v.Subject, actionSignOut, "from %s", v.visitor.Address)
	})
}
