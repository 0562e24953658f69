// Package signin says who an operator or a script is, and lets machines in by a code. Every decision reads the store,
// so a revocation holds at once, and what is single-use is so across brokers.
package signin

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"crypto/subtle"
	"encoding/base64"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/qmesh/qmesh/broker/internal/audit"
	"github.com/qmesh/qmesh/broker/internal/policy"
	"github.com/qmesh/qmesh/broker/internal/registry"
	"github.com/qmesh/qmesh/broker/internal/store"
	"github.com/qmesh/qmesh/protocol"
)

// The keys. Each record under PassingPrefix starts with a lapse, and none should outlive a restore.
const (
	userPrefix   = "operator/user/"
	apiKeyPrefix = "operator/key/"

	PassingPrefix   = "passing/"
	sessionPrefix   = PassingPrefix + "session/"
	grantPrefix     = PassingPrefix + "grant/"
	admissionPrefix = PassingPrefix + "admission/"
	preLoginPrefix  = PassingPrefix + "pre-login/"
	challengePrefix = PassingPrefix + "challenge/"
	lockoutPrefix   = PassingPrefix + "lockout/"
)

// SecretPrefixes start the records that must be encrypted.
var SecretPrefixes = []string{userPrefix, sessionPrefix, preLoginPrefix}

// Times are the settings of how long things last.
type Times struct {
	SessionIdle, SessionLifetime, LoginLifetime time.Duration
	KeyRotation, KeyRetention                   time.Duration
	CodeLifetime, Lockout                       time.Duration
}

// Config is what a Service works with.
type Config struct {
	Store    store.Store
	Registry *registry.Registry
	Audit    *audit.Log
	Times
	BindIP, BindUserAgent bool
	// Pin is the mesh's. It also names the issuer of JWTs.
	Pin string
}

// Service is safe for concurrent use.
type Service struct {
	Config
	providers atomic.Pointer[[]*provider]
	hashing   chan struct{} // bounds the memory of Argon2id

	starts, passwords, proofs, guesses *limiter
	polls                              pacer
}

// New returns a service with no provider.
func New(config Config) *Service {
	s := &Service{
		Config: config, hashing: make(chan struct{}, 2),
		starts:    newLimiter("sign-ins and enrolments", 100, time.Second, 20),
		passwords: newLimiter("passwords", 20, 3*time.Second, 0),
		proofs:    newLimiter("API keys and tokens", 200, 50*time.Millisecond, 0),
		guesses:   newLimiter("wrong codes", 10, 6*time.Second, 0),
	}
	s.providers.Store(new([]*provider))
	return s
}

// Visitor is the other end of a request.
type Visitor struct {
	Address, UserAgent string
}

func (v Visitor) subject() audit.Subject { return audit.Subject{Name: "address " + v.Address} }

// Principal is an operator or a script, with the roles that it has now.
type Principal struct {
	registry.Actor
	Name string
}

func newPrincipal(kind, name, id string, roles []string) Principal {
	subject := audit.Subject{Name: kind + " " + name, ID: id}
	return Principal{registry.Actor{Subject: subject, Party: policy.Party{Name: subject.Name, Roles: roles}}, name}
}

// ErrRefused is the one answer to every credential that does not hold. Only the audit log says why.
var ErrRefused = protocol.Errorf(protocol.Unauthenticated, "there is no valid login").WithHint("sign in, or run: qmesh login URL")

// refusal is why a credential does not hold.
type refusal string

func (r refusal) Error() string { return string(r) }

// conceal audits a refusal, and returns the public error in its place. Any other error passes.
func (s *Service) conceal(err error, v Visitor, action string, public error) error {
	reason, refused := errors.AsType[refusal](err)
	if !refused {
		return err
	}
	s.Audit.Refuse(v.subject(), action, audit.Subject{}, protocol.Errorf(protocol.Unauthenticated, "%s", string(reason)))
	return public
}

// lapse is when a passing record ends. That holds whether or not clean-up has run.
type lapse struct {
	ExpiresAt time.Time `cbor:"1,keyasint"`
}

func (l lapse) live() bool { return time.Now().Before(l.ExpiresAt) }

func lapseIn(span time.Duration) lapse { return lapse{time.Now().Add(span)} }

// edit is one change to one record.
type edit[T any] struct {
	record T
	exists bool
	// The record is written unless one of these is set.
	remove, keep bool
	also         []store.Change
	events       []audit.Event
}

func (e *edit[T]) audit(actor audit.Subject, action, format string, args ...any) {
	e.events = append(e.events, audit.Event{Actor: actor, Action: action, Detail: fmt.Sprintf(format, args...)})
}

// change runs decide until no other change has come between, and returns the record as decide left it.
func change[T any](ctx context.Context, s *Service, key string, decide func(*edit[T]) error) (T, error) {
	for {
		record, revision, err := store.Load[T](ctx, s.Store, key)
		e := &edit[T]{record: record, exists: revision != 0}
		if err == nil {
			err = decide(e)
		}
		if err != nil || e.keep {
			return e.record, err
		}
		changes := append(e.also, store.Put(key, e.record))
		if e.remove {
			changes[len(changes)-1].Value = nil
		}
		for _, event := range e.events {
			changes = append(changes, s.Audit.Change(event))
		}
		if _, err = s.Store.Commit(ctx, []store.Condition{{Key: key, Revision: revision}}, changes); errors.Is(err, store.ErrConflict) {
			continue
		}
		for i := 0; i < len(e.events) && err == nil; i++ {
			s.Audit.Announce(e.events[i])
		}
		return e.record, err
	}
}

// CleanUp deletes what has lapsed, and rotates the signing key when that is due.
func (s *Service) CleanUp(ctx context.Context) error {
	if _, err := s.keys(ctx); err != nil {
		return err
	}
	var doomed []store.Change
	var unchanged []store.Condition
	flush := func() error {
		_, err := s.Store.Commit(ctx, unchanged, doomed)
		doomed, unchanged = nil, nil
		if errors.Is(err, store.ErrConflict) {
			return nil // the next clean-up takes them
		}
		return err
	}
	err := store.Each(ctx, s.Store, PassingPrefix, "", func(entry store.Entry) (bool, error) {
		record, err := store.Decode[lapse](entry)
		if err == nil && !record.live() {
			doomed, unchanged = append(doomed, store.Change{Key: entry.Key}), append(unchanged, store.Condition{Key: entry.Key, Revision: entry.Revision})
		}
		if len(doomed) == store.MaxChanges {
			err = flush()
		}
		return true, err
	})
	if err != nil || doomed == nil {
		return err
	}
	return flush()
}

var encoding = base64.RawURLEncoding.Strict()

// newSecret returns 256 random bits as text for a URL or a cookie.
func newSecret() string {
	var secret [32]byte
	rand.Read(secret[:])
	return encoding.EncodeToString(secret[:])
}

// digest is how a random secret is stored.
type digest [sha256.Size]byte

func digestOf(secret string) digest { return sha256.Sum256([]byte(secret)) }

func (d digest) matches(secret string) bool {
	shown := digestOf(secret)
	return subtle.ConstantTimeCompare(d[:], shown[:]) == 1
}

// nameFor returns a key's last part for text that a stranger may have chosen.
func nameFor(text string) string { return fmt.Sprintf("%.12x", sha256.Sum256([]byte(text))) }
