package signin

import (
	"context"
	"crypto/subtle"
	"encoding/base64"
	"fmt"
	"strings"
	"time"

	"golang.org/x/crypto/argon2"
	"golang.org/x/text/unicode/norm"

	"github.com/qmesh/qmesh/broker/internal/policy"
	"github.com/qmesh/qmesh/broker/internal/registry"
	"github.com/qmesh/qmesh/broker/internal/store"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/pki"
)

const (
	// breakGlass stands in place of an issuer, which is a URL.
	breakGlass = "break-glass"
	// MsgSetBreakGlass is the admin message that sets an account.
	MsgSetBreakGlass = "admin/break-glass/set"

	minPassword, maxPassword = 12, 256
	maxFailures              = 5

	// phcHead has the second setting that RFC 9106 recommends.
	phcHead = "$argon2id$v=19$m=65536,t=3,p=4$"
	phcForm = "$argon2id$v=19$m=%d,t=%d,p=%d$"
)

// errWrongPassword is the one answer for a wrong password, an unknown name and a locked account.
var errWrongPassword = protocol.Errorf(protocol.Unauthenticated, "the name or password is wrong, or the account is locked").
	WithHint("%d failures lock an account for a while; on the hub, qmesh admin break-glass set NAME unlocks it", maxFailures)

// lockout counts the attempts at one name since its last success. Unknown names have one too, so that they take as long.
type lockout struct {
	lapse
	Attempts int `cbor:"2,keyasint"`
}

// hashLike returns the PHC string for a password, with the parameters and the salt that stored starts with.
func (s *Service) hashLike(ctx context.Context, stored, password string) (string, error) {
	var memory, passes uint32
	var lanes uint8
	parts := strings.Split(stored, "$")
	if _, err := fmt.Sscanf(stored, phcForm, &memory, &passes, &lanes); err != nil || len(parts) != 6 {
		return "", refusal("its stored password is malformed")
	}
	salt, err := base64.RawStdEncoding.DecodeString(parts[4])
	if err != nil {
		return "", err
	}
	select {
	case s.hashing <- struct{}{}:
		defer func() { <-s.hashing }()
	case <-ctx.Done():
		return "", ctx.Err()
	}
	parts[5] = base64.RawStdEncoding.EncodeToString(argon2.IDKey([]byte(norm.NFC.String(password)), salt, passes, memory, lanes, 32))
	return strings.Join(parts, "$"), nil
}

func freshSalt() string { return phcHead + base64.RawStdEncoding.EncodeToString(pki.NewSalt()) + "$" }

// SetBreakGlass makes an account, or gives it a new password, which unlocks it and ends its sessions.
func (s *Service) SetBreakGlass(ctx context.Context, actor registry.Actor, name string, order localapi.BreakGlass) (localapi.Operator, error) {
	if err := protocol.CheckName("account name", name); err != nil {
		return localapi.Operator{}, err
	}
	if len(order.Password) < minPassword || len(order.Password) > maxPassword {
		return localapi.Operator{}, protocol.Errorf(protocol.InvalidRequest, "a password has %d to %d bytes", minPassword, maxPassword)
	}
	hash, err := s.hashLike(ctx, freshSalt(), order.Password)
	if err != nil {
		return localapi.Operator{}, err
	}
	name = strings.ToLower(name)
	id := userID(breakGlass, name)
	u, err := change(ctx, s, userPrefix+id, func(e *edit[user]) error {
		roles := e.record.Roles
		if order.Roles != nil {
			roles = order.Roles
		} else if !e.exists {
			roles = []string{policy.Admin}
		}
		e.record = user{ID: id, Issuer: breakGlass, Name: name, Epoch: newEpoch(), Roles: roles, Assigned: true, Password: hash, SignedInAt: e.record.SignedInAt}
		e.also = []store.Change{{Key: lockoutPrefix + id}}
		e.audit(actor.Subject, MsgSetBreakGlass, "%s, with the roles %q", name, roles)
		return s.mayAssign(actor, nil, roles)
	})
	return s.describe(u), err
}

// SignInWithPassword starts a session.
func (s *Service) SignInWithPassword(ctx context.Context, v Visitor, name, password string) (Cookies, error) {
	if err := s.passwords.allow(v.Address); err != nil {
		return Cookies{}, err
	}
	u, err := s.checkPassword(ctx, userID(breakGlass, strings.ToLower(strings.TrimSpace(name))), password)
	if err != nil {
		return Cookies{}, s.conceal(err, v, actionSignIn, errWrongPassword)
	}
	return s.startSession(ctx, v, u)
}

// checkPassword counts an attempt before it looks at it, so that many at once gain nothing. No reason quotes an unknown
// name, which may be a password in the wrong field.
func (s *Service) checkPassword(ctx context.Context, id, password string) (user, error) {
	tried, err := change(ctx, s, lockoutPrefix+id, func(e *edit[lockout]) error {
		if !e.record.live() {
			e.record.Attempts = 0
		}
		e.record.Attempts++
		if e.record.Attempts <= maxFailures {
			e.record.lapse = lapseIn(s.Lockout)
		}
		return nil
	})
	if err != nil {
		return user{}, err
	}
	u, revision, err := store.Load[user](ctx, s.Store, userPrefix+id)
	if err != nil {
		return u, err
	}
	if revision == 0 {
		u.Password = freshSalt()
	}
	hash, err := s.hashLike(ctx, u.Password, password[:min(len(password), 4*maxPassword)])
	switch right := subtle.ConstantTimeCompare([]byte(hash), []byte(u.Password)) == 1; {
	case err != nil:
		return u, err
	case revision == 0:
		return u, refusal("there is no such break-glass account")
	case tried.Attempts > maxFailures:
		return u, refusal("the break-glass account " + u.Name + " is locked")
	case !right:
		return u, refusal("a wrong password for the break-glass account " + u.Name)
	case u.Revoked:
		return u, refusal("the break-glass account " + u.Name + " is revoked")
	}
	return change(ctx, s, userPrefix+id, func(e *edit[user]) error {
		if e.record.Epoch != u.Epoch {
			return refusal("the break-glass account " + u.Name + " changed meanwhile")
		}
		e.record.SignedInAt, e.also = time.Now(), []store.Change{{Key: lockoutPrefix + id}}
		return nil
	})
}
