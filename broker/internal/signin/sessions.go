package signin

import (
	"context"
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/qmesh/qmesh/broker/internal/audit"
	"github.com/qmesh/qmesh/broker/internal/store"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/pki"
)

const (
	cookieVersion = "v1"
	sessionIDSize = 16
	// touchesPerIdle is how often, within the idle time, a session's use is written down.
	touchesPerIdle = 60

	actionSignIn  = "sign-in"
	actionSignOut = "sign-out"
	actionCookie  = "session cookie"
)

// ErrCSRF refuses a change that does not carry the session's token.
var ErrCSRF = protocol.Errorf(protocol.NotAllowed, "the CSRF token is missing or out of date").WithHint("load the page again, and repeat the change")

// session is one in the console, or with Refresh a login of the CLI.
type session struct {
	lapse
	UserID    string    `cbor:"2,keyasint"`
	Epoch     string    `cbor:"3,keyasint"`
	Address   string    `cbor:"4,keyasint"`
	UserAgent string    `cbor:"5,keyasint"`
	CreatedAt time.Time `cbor:"6,keyasint"`
	SeenAt    time.Time `cbor:"7,keyasint"`
	// CSRF holds only while the user has these Roles.
	CSRF    digest   `cbor:"8,keyasint,omitzero"`
	Roles   []string `cbor:"9,keyasint,omitempty"`
	Refresh *refresh `cbor:"10,keyasint,omitempty"`
}

func newSession(v Visitor, userID, epoch string, life time.Duration) session {
	now := time.Now()
	return session{
		lapse: lapseIn(life), UserID: userID, Epoch: epoch, Address: v.Address, UserAgent: protocol.Clip(v.UserAgent, protocol.MaxMessageLength*4),
		CreatedAt: now, SeenAt: now,
	}
}

// end goes by the settings as they are now, so that shortening one applies to open sessions.
func (s *Service) end(held session) time.Time {
	ends := []time.Time{held.ExpiresAt, held.CreatedAt.Add(s.SessionLifetime), held.SeenAt.Add(s.SessionIdle)}
	if held.Refresh != nil {
		ends = []time.Time{held.ExpiresAt, held.CreatedAt.Add(s.LoginLifetime)}
	}
	return slices.MinFunc(ends, time.Time.Compare)
}

// Cookies are what a browser keeps. An empty one stays as it is.
type Cookies struct {
	Session, CSRF string
}

func cookieFor(id string, key signingKey) string {
	return strings.Join([]string{cookieVersion, id, key.ID, mac(key.Cookie, id, key.ID)}, ".")
}

func (s *Service) startSession(ctx context.Context, v Visitor, u user) (Cookies, error) {
	keys, err := s.keys(ctx)
	if err != nil {
		return Cookies{}, err
	}
	id, csrf, who := pki.NewID(sessionIDSize), newSecret(), s.principal(u)
	_, err = change(ctx, s, sessionPrefix+id, func(e *edit[session]) error {
		e.record = newSession(v, u.ID, u.Epoch, s.SessionLifetime)
		e.record.CSRF, e.record.Roles = digestOf(csrf), who.Party.Roles
		e.audit(who.Subject, actionSignIn, "through %s, from %s, with the roles %q", s.describe(u).Provider, v.Address, who.Party.Roles)
		return nil
	})
	return Cookies{cookieFor(id, keys[0]), csrf}, err
}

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
	case s.BindUserAgent && held.UserAgent != newSession(v, "", "", 0).UserAgent:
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

// Sessions returns up to limit open ones, in the order of their IDs.
func (s *Service) Sessions(ctx context.Context, after string, limit int) (open []localapi.Session, err error) {
	second := func(at time.Time) time.Time { return at.UTC().Truncate(time.Second) }
	err = store.Visit(ctx, s.Store, sessionPrefix, after, func(id string, held session) (bool, error) {
		u, err := s.userOf(ctx, held)
		if _, ended := errors.AsType[refusal](err); ended || time.Now().After(s.end(held)) {
			return true, nil
		}
		described := localapi.Session{
			ID: id, Kind: "console", User: s.principal(u).Name, UserID: u.ID, Address: held.Address, UserAgent: held.UserAgent,
			CreatedAt: second(held.CreatedAt), SeenAt: second(held.SeenAt), ExpiresAt: second(s.end(held)),
		}
		if held.Refresh != nil {
			described.Kind = "cli"
		}
		open = append(open, described)
		return len(open) < limit, err
	})
	return open, err
}

// RevokeSession ends one session or login.
func (s *Service) RevokeSession(ctx context.Context, actor audit.Subject, id string) error {
	_, err := change(ctx, s, sessionPrefix+protocol.Clip(id, protocol.MaxNameLength), func(e *edit[session]) error {
		e.remove = true
		if !e.exists {
			return protocol.Errorf(protocol.NotFound, "there is no such session").WithHint("run: qmesh admin session list")
		}
		u, _, err := store.Load[user](ctx, s.Store, userPrefix+e.record.UserID)
		e.audit(actor, MsgRevokeSession, "that of %s from %s", s.principal(u).Name, e.record.Address)
		return err
	})
	return err
}
