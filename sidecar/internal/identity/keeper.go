// Package identity keeps who this machine is: its key, its certificate, the roots that it trusts, its name and its keys
// for logs and secrets.
//
//	Idle --a broker, and a token or "qmesh up"--> Enrolling --a certificate--> Enrolled --the broker's word--> Revoked
//
// A renewal leads from Enrolled to Enrolled, and a reset from anywhere to the start. Each step is one write of one
// record, so a crash leaves the machine before it or after it. The package opens no connection: it says what a
// handshake should show and trust, and is handed a Carrier for its few messages.
package identity

import (
	"bytes"
	"crypto/x509"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/qmesh/qmesh/protocol/pki"
	"github.com/qmesh/qmesh/sidecar/internal/state"
)

const recordKey = "identity"

// Config is what a Keeper works with.
type Config struct {
	Name      string // empty for the host's
	Enrolment Enrolment
	Version   string

	State  *state.File
	Logger *slog.Logger
	// Changed is called when there is a new Snapshot. It may call Current, and nothing else of the Keeper.
	Changed func()
}

// Keeper takes the identity from one Snapshot to the next. It is safe for concurrent use, but Reset must not run beside
// an Application or an Upkeep, nor Join beside an Application, whose result would undo them.
type Keeper struct {
	config  Config
	current atomic.Pointer[Snapshot]

	saving sync.Mutex // held across a write to the disk, and taken first
	mu     sync.Mutex // held while current is replaced
}

// Open reads the machine's identity.
func Open(config Config) (*Keeper, error) {
	stored, err := state.Get[record](config.State, recordKey)
	if err != nil {
		return nil, err
	}
	first := &Snapshot{configured: config.Enrolment}
	if first.Credentials, err = parse(stored); err != nil {
		return nil, err
	}
	first.defaultName, first.unnamed = chooseName(config, first.Credentials)
	k := &Keeper{config: config}
	k.current.Store(first)
	return k, nil
}

// Current returns the identity as it is now. It takes no lock.
func (k *Keeper) Current() *Snapshot { return k.current.Load() }

// publish makes a change in memory.
func (k *Keeper) publish(edit func(*Snapshot)) {
	k.mu.Lock()
	next := *k.Current()
	edit(&next)
	k.current.Store(&next)
	k.mu.Unlock()
	k.config.Changed()
}

// save changes the record on disk, and then in memory. If that fails, the old one stands in both.
func (k *Keeper) save(edit func(*record)) error {
	k.saving.Lock()
	defer k.saving.Unlock()
	next := k.Current().stored
	if next.Up != nil {
		next.Up = new(*next.Up)
	}
	edit(&next)
	credentials, err := parse(next)
	if err == nil {
		err = credentials.vouch()
	}
	if err != nil {
		return err
	}
	if err := state.Put(k.config.State, recordKey, credentials.stored); err != nil {
		return err
	}
	k.publish(func(s *Snapshot) { s.Credentials = credentials })
	return nil
}

// Configure takes the config's new brokers and tokens.
func (k *Keeper) Configure(next Enrolment) { k.publish(func(s *Snapshot) { s.configured = next }) }

// Learn stores what a new link has shown: where the broker is, and the roots that it lists. The leaf is that broker's,
// and now is by this host's clock.
func (k *Keeper) Learn(good LastGood, listed []byte, leaf *x509.Certificate, now time.Time) error {
	known := k.Current().stored
	roots := known.Roots
	// A list that would not accept this very broker could only lock the machine out.
	if !bytes.Equal(listed, roots) {
		if parsed, err := pki.ParseRoots(listed); err == nil && parsed.VerifyBroker(leaf, now) == nil {
			roots = pki.EncodeCertificates(parsed...)
		}
	}
	if good == known.LastGood && bytes.Equal(roots, known.Roots) {
		return nil
	}
	return k.save(func(r *record) { r.LastGood, r.Roots = good, roots })
}

// Revoke takes a broker's word that the machine is revoked. That holds even if the disk does not take it.
func (k *Keeper) Revoke() {
	if k.Current().Leaf == nil { // before enrolment, whoever holds the token could say it
		return
	}
	if err := k.save(func(r *record) { r.Revoked = true }); err != nil {
		k.config.Logger.Error("cannot note the revocation", "error", err)
		k.saving.Lock()
		defer k.saving.Unlock()
		k.publish(func(s *Snapshot) {
			s.Credentials = new(*s.Credentials)
			s.stored.Revoked = true
		})
	}
}

// Reset drops the identity. It tells the broker nothing, since a clone may share it.
func (k *Keeper) Reset() error {
	k.config.Logger.Info("dropping the machine's identity")
	return k.save(func(r *record) { *r = record{SpentAuthToken: r.SpentAuthToken} })
}

// ForgetFaults goes with a fresh start, to which they may not apply.
func (k *Keeper) ForgetFaults() {
	k.publish(func(s *Snapshot) { s.RenewalFault, s.AuthTokenFault = nil, nil })
}

// DiskMended withdraws the fault of a renewal. The next attempt brings back one that had another cause.
func (k *Keeper) DiskMended() { k.publish(func(s *Snapshot) { s.RenewalFault = nil }) }
