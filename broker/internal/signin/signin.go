// Package signin says who an operator or a script is, and lets machines in by a code. Every decision reads the store,
// so a revocation holds at once, and what is single-use is so across brokers.
package signin

import (
	"errors"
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
	return Principal{registry.Actor{Subject: subject, Party: policy.Party{Name: subject.Name, Roles: roles, SignedIn: true}}, name}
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
