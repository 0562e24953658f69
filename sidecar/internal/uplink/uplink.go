// Package uplink keeps the machine connected to its broker: it enrols, dials, renews, and moves between transports.
// Calls go over its current Session.
package uplink

import (
	"cmp"
	"context"
	"log/slog"
	"net"
	"slices"
	"sync"
	"time"

	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/link"
	"github.com/qmesh/qmesh/protocol/pki"
	"github.com/qmesh/qmesh/sidecar/internal/metrics"
	"github.com/qmesh/qmesh/sidecar/internal/session"
	"github.com/qmesh/qmesh/sidecar/internal/state"
)

// Enrolment says where the broker is and how to get in.
type Enrolment struct {
	Brokers   []string // host:port
	Token     string
	Pin       string
	AuthToken string
	// byCode is set by "qmesh up". A config with no token shows no code, since nobody would be there to read it.
	byCode bool
}

// Config is what an Uplink works with.
type Config struct {
	Name          string // empty for the host's
	Enrolment     Enrolment
	Transport     link.Transport // empty to prefer QUIC and fall back
	Nameserver    string
	Keepalive     time.Duration
	AllowUnsealed bool
	Version       string

	State   *state.File
	Logger  *slog.Logger
	Metrics *metrics.Metrics
	DialTCP func(ctx context.Context, network, address string) (net.Conn, error)
	// Devices returns what the broker should route to this machine.
	Devices func() []protocol.Device
	// Serve takes each call on the link's reader, and must not block.
	Serve func(*session.Incoming)
	// News takes a keyring.News, and must not block.
	News func(payload []byte)
}

// Uplink is safe for concurrent use.
type Uplink struct {
	config   Config
	unnamed  error // why the config and the host give no name to enrol under, if so
	instance string
	clock    func() time.Time // this host's, which may be wrong; it dates things, and never times them

	commands chan command    // run between two rounds of maintain
	renewals chan chan error // asked for by hand
	saving   sync.Mutex
	links    sync.WaitGroup

	// Owned by maintain.
	dialer dialer
	last   *Session // the link that was last adopted
	yield  bool     // a clone has taken the machine's place

	mu             sync.Mutex
	changed        chan struct{} // closed and replaced at every change of what follows
	id             *identity
	former         *identity // from before a rename
	renamedAt      time.Time
	enrolment      Enrolment // the config's
	current        *Session
	sessions       map[*Session]struct{}
	devicesVersion int
	holdUntil      time.Time       // until when calls wait for a link: after a start, or a restart of the broker
	labels         protocol.Labels // as the broker last gave them
	restarting     bool            // the last link ended with the broker's word that it stops
	stopping       bool
	faults         faults
	code           *localapi.EnrolmentCode // while one waits for an operator
}

// command changes who the machine is, or where it connects.
type command struct {
	run  func() error
	done chan error
}

// New reads the machine's identity. Run connects.
func New(config Config) (*Uplink, error) {
	stored, err := state.Get[record](config.State, identityKey)
	if err != nil {
		return nil, err
	}
	id, err := parseIdentity(stored)
	if err != nil {
		return nil, err
	}
	unnamed := chooseName(&config, id)
	return &Uplink{
		config: config, unnamed: unnamed, instance: pki.NewID(16), clock: time.Now,
		commands: make(chan command), renewals: make(chan chan error),
		dialer:  newRoamingDialer(config),
		changed: make(chan struct{}), id: id, enrolment: config.Enrolment, sessions: make(map[*Session]struct{}),
		devicesVersion: 1, holdUntil: time.Now().Add(startHold),
	}, nil
}

// Run keeps the machine connected until ctx ends. The links stay open; Drain closes them.
func (u *Uplink) Run(ctx context.Context) {
	var tasks sync.WaitGroup
	defer tasks.Wait()
	tasks.Go(func() { u.syncDevices(ctx) })
	if u.config.DialTCP == nil || u.config.Transport != link.TCP { // else the host's routes may say nothing about the link
		tasks.Go(func() { watch(ctx, u.dialer.network, u.config.Logger) })
	}
	for ctx.Err() == nil {
		round, stop := context.WithCancel(ctx)
		var maintaining sync.WaitGroup
		maintaining.Go(func() { u.maintain(round) })
		var cmd command
		select {
		case cmd = <-u.commands:
		case <-ctx.Done():
		}
		stop()
		maintaining.Wait()
		if cmd.run != nil {
			cmd.done <- cmd.run()
		}
	}
	u.change(func() { u.stopping = true })
}

// restart pauses the upkeep, makes a change, and connects afresh.
func (u *Uplink) restart(ctx context.Context, change func() error) error {
	cmd := command{done: make(chan error, 1), run: func() error {
		if err := change(); err != nil {
			return err
		}
		u.closeSessions(link.ReasonDone, "the machine starts afresh")
		u.yield = false
		u.change(func() { u.current, u.faults, u.labels, u.restarting = nil, faults{}, nil, false })
		return nil
	}}
	select {
	case u.commands <- cmd:
		return <-cmd.done
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

// Drain refuses new calls, and returns when those in flight have ended or ctx has, with every link closed. Run must
// have returned.
func (u *Uplink) Drain(ctx context.Context) {
	for _, s := range u.openSessions() {
		s.calls.Drain()
	}
	// A broker that is gone never confirms, and then there is nothing to wait for but the calls.
	for u.await(ctx, drainPatience, func() bool { return len(u.sessions) == 0 }) != nil && ctx.Err() == nil {
		for _, s := range u.openSessions() {
			s.calls.CloseIfIdle()
		}
	}
	u.closeSessions(link.ReasonShutdown, "the sidecar is stopping")
	u.links.Wait()
}

func (u *Uplink) openSessions() []*Session {
	u.mu.Lock()
	defer u.mu.Unlock()
	sessions := make([]*Session, 0, len(u.sessions))
	for s := range u.sessions {
		sessions = append(sessions, s)
	}
	return sessions
}

// Backlog returns the bytes that wait for the links. It takes every lock that a call does.
func (u *Uplink) Backlog() (bytes int) {
	for _, s := range u.openSessions() {
		bytes += s.calls.Backlog()
	}
	return bytes
}

func (u *Uplink) closeSessions(reason link.Reason, text string) {
	for _, s := range u.openSessions() {
		s.conn.Close(reason, text)
	}
}

// change runs edit under the lock, and wakes whoever awaits.
func (u *Uplink) change(edit func()) {
	u.mu.Lock()
	defer u.mu.Unlock()
	edit()
	close(u.changed)
	u.changed = make(chan struct{})
}

// await blocks until holds, which runs under the lock, is true. A patience of 0 is endless.
func (u *Uplink) await(ctx context.Context, patience time.Duration, holds func() bool) error {
	for {
		u.mu.Lock()
		done, changed := holds(), u.changed
		u.mu.Unlock()
		if done {
			return nil
		}
		if patience > 0 {
			var cancel context.CancelFunc
			ctx, cancel = context.WithTimeout(ctx, patience)
			defer cancel()
			patience = 0
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
}

// settings merges the config with what "qmesh up" was given. The caller holds the lock.
func (u *Uplink) settings() Enrolment {
	merged, up := u.enrolment, u.id.Up
	if up == nil || len(merged.Brokers) > 0 && !slices.Equal(up.Configured, merged.Brokers) {
		return merged
	}
	return Enrolment{
		Brokers: []string{up.Broker}, Token: cmp.Or(up.Token, merged.Token), Pin: cmp.Or(up.Pin, merged.Pin),
		AuthToken: cmp.Or(up.AuthToken, merged.AuthToken), byCode: true,
	}
}

func (u *Uplink) snapshot() (*identity, Enrolment) {
	u.mu.Lock()
	defer u.mu.Unlock()
	return u.id, u.settings()
}
