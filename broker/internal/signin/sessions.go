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
	maxUserAgent  = 512
	// touchesPerIdle is how often, within the idle time, a session's use is written down.
	touchesPerIdle = 60

	actionSignIn  = "sign-in"
	actionSignOut = "sign-out"
	actionCookie  = "session cookie"
)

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

// storedAgent is as much of the user agent as a session keeps, and is bound to.
func (v Visitor) storedAgent() string { return protocol.Clip(v.UserAgent, maxUserAgent) }

func newSession(v Visitor, userID, epoch string, life time.Duration) session {
	now := time.Now()
	return session{
		lapse: lapseIn(life), UserID: userID, Epoch: epoch, Address: v.Address, UserAgent: v.storedAgent(),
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
