package signin

import (
	"context"
	"crypto/rand"
	"strings"
	"time"

	"github.com/qmesh/qmesh/broker/internal/audit"
	"github.com/qmesh/qmesh/protocol/oauth"
	"github.com/qmesh/qmesh/protocol/pki"
)

const (
	refreshVersion = "qr1"
	// repeatGrace is how long a repeat of the last refresh gets the same token, as two commands at once need.
	repeatGrace = time.Minute

	actionLogin   = "login"
	actionRefresh = "refresh token"
)

var errNoLogin = oauth.InvalidGrant.With("the login has ended")

// refresh is the state of a login's refresh tokens, from which none can be made. Each is the version, the login's ID,
// a secret, and a tag by which an old one is told from a forgery.
type refresh struct {
	TagKey    [32]byte  `cbor:"1,keyasint"`
	Current   digest    `cbor:"2,keyasint"`
	Previous  digest    `cbor:"3,keyasint"`
	Salt      [32]byte  `cbor:"4,keyasint"`
	RotatedAt time.Time `cbor:"5,keyasint"`
	Rotations int       `cbor:"6,keyasint"`
	// Arrived is set once a JWT from the last rotation is used, which shows that its reply was not lost.
	Arrived bool `cbor:"7,keyasint,omitempty"`
}

// after derives a token from the one before, so that a repeat can be given the same without its being stored.
func (r *refresh) after(id, before string) string {
	secret := mac(r.Salt, before)
	return strings.Join([]string{refreshVersion, id, secret, mac(r.TagKey, secret)}, ".")
}

func (r *refresh) rotate(id, before string) string {
	rand.Read(r.Salt[:])
	next := r.after(id, before)
	r.Current, r.Previous, r.RotatedAt = digestOf(next), digestOf(before), time.Now()
	r.Rotations, r.Arrived = r.Rotations+1, false
	return next
}

// noteArrival writes once for each refresh.
func (s *Service) noteArrival(ctx context.Context, claims accessClaims) error {
	_, err := change(ctx, s, sessionPrefix+claims.Login, func(e *edit[session]) error {
		r := e.record.Refresh
		e.keep = r == nil || r.Arrived || r.Rotations != claims.Rotation
		if !e.keep {
			r.Arrived = true
		}
		return nil
	})
	return err
}

func (s *Service) startLogin(ctx context.Context, v Visitor, userID, epoch string) (oauth.Token, error) {
	id, held := pki.NewID(sessionIDSize), newSession(v, userID, epoch, s.LoginLifetime)
	u, err := s.userOf(ctx, held)
	if err != nil {
		return oauth.Token{}, s.conceal(err, v, actionLogin, errNoLogin)
	}
	held.Refresh = new(refresh)
	rand.Read(held.Refresh.TagKey[:])
	first := held.Refresh.rotate(id, newSecret())
	_, err = change(ctx, s, sessionPrefix+id, func(e *edit[session]) error {
		e.record = held
		e.audit(s.principal(u).Subject, actionLogin, "from %s", v.Address)
		return nil
	})
	if err != nil {
		return oauth.Token{}, err
	}
	return s.issue(ctx, accessClaims{Login: id, Rotation: held.Refresh.Rotations}, userID, first)
}

// withLogin changes the login that a genuine token, current or old, belongs to.
func (s *Service) withLogin(ctx context.Context, v Visitor, token string, decide func(e *edit[session], id string, who audit.Subject)) (id string, held session, err error) {
	if err := s.proofs.allow(v.Address); err != nil {
		return "", held, err
	}
	parts := strings.SplitN(token, ".", 5)
	if len(parts) != 4 || parts[0] != refreshVersion || len(parts[1]) != 2*sessionIDSize {
		return "", held, s.conceal(refusal("it is malformed"), v, actionRefresh, errNoLogin)
	}
	held, err = change(ctx, s, sessionPrefix+parts[1], func(e *edit[session]) error {
		if r := e.record.Refresh; r == nil || !macMatches(parts[3], r.TagKey, parts[2]) || time.Now().After(s.end(e.record)) {
			return refusal("it is unknown, or its login has ended")
		}
		u, err := s.userOf(ctx, e.record)
		decide(e, parts[1], s.principal(u).Subject)
		return err
	})
	return parts[1], held, s.conceal(err, v, actionRefresh, errNoLogin)
}

// Refresh gives the next token. The one before works while its reply may have been lost; any other use of an old one
// shows that two parties have the login, and ends it.
func (s *Service) Refresh(ctx context.Context, v Visitor, token string) (oauth.Token, error) {
	var next string
	id, held, err := s.withLogin(ctx, v, token, func(e *edit[session], id string, who audit.Subject) {
		switch r := e.record.Refresh; {
		case r.Previous.matches(token) && time.Since(r.RotatedAt) < repeatGrace:
			next, e.keep = r.after(id, token), true
		case r.Current.matches(token) || r.Previous.matches(token) && !r.Arrived:
			next, e.record.SeenAt = r.rotate(id, token), time.Now()
		default:
			next, e.remove = "", true
			e.audit(who, actionSignOut, "an old refresh token was used again, from %s, so its login is ended", v.Address)
		}
	})
	if err == nil && next == "" {
		err = errNoLogin
	}
	if err != nil {
		return oauth.Token{}, err
	}
	return s.issue(ctx, accessClaims{Login: id, Rotation: held.Refresh.Rotations}, held.UserID, next)
}

// Logout ends the login of a refresh token.
func (s *Service) Logout(ctx context.Context, v Visitor, token string) error {
	_, _, err := s.withLogin(ctx, v, token, func(e *edit[session], _ string, who audit.Subject) {
		e.remove = true
		e.audit(who, actionSignOut, "from %s", v.Address)
	})
	return err
}
