// Package uplink keeps one session to the broker, with its routes and its system messages. It decides when to dial and
// when to move, and carries the identity's messages. How to dial is for package dial, and who the machine is for package
// identity.
package uplink

import (
	"context"
	"log/slog"
	"sync"
	"time"

	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/link"
	"github.com/qmesh/qmesh/protocol/pki"
	"github.com/qmesh/qmesh/sidecar/internal/dial"
	"github.com/qmesh/qmesh/sidecar/internal/identity"
	"github.com/qmesh/qmesh/sidecar/internal/metrics"
	"github.com/qmesh/qmesh/sidecar/internal/session"
)

// Config is what an Uplink works with.
type Config struct {
	Dial          dial.Config
	AllowUnsealed bool
	Version       string

	Identity *identity.Keeper // whose changes must reach IdentityChanged
	Logger   *slog.Logger
	Metrics  *metrics.Metrics
	// DiskFault returns why the state file takes no writes, or nil.
	DiskFault func() error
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
	instance string
	clock    func() time.Time // this host's, which may be wrong; it dates things, and never times them

	commands chan command    // run between two rounds of maintain
	renewals chan chan error // asked for by hand
	links    sync.WaitGroup

	// Owned by maintain.
	dialer   *dial.Dialer
	last     *dial.Link // the link that was last adopted
	yield    bool       // a clone has taken the machine's place
	reported dial.Detour

	mu             sync.Mutex
	changed        chan struct{} // closed and replaced at every change of what follows, or of the identity
	current        *Session
	sessions       map[*Session]struct{}
	devicesVersion int
	holdUntil      time.Time       // until when calls wait for a link: after a start, or a restart of the broker
	labels         protocol.Labels // as the broker last gave them
	restarting     bool            // the last link ended with the broker's word that it stops
	stopping       bool
	fault          linkFault
}

// command changes who the machine is, or where it connects.
type command struct {
	run  func() error
	done chan error
}

// New returns an Uplink that connects once it is run.
func New(config Config) *Uplink {
	return &Uplink{
		config: config, instance: pki.NewID(16), clock: time.Now, dialer: dial.New(config.Dial),
		commands: make(chan command), renewals: make(chan chan error),
		changed: make(chan struct{}), sessions: make(map[*Session]struct{}), devicesVersion: 1, holdUntil: time.Now().Add(startHold),
	}
}

// Run keeps the machine connected until ctx ends. The links stay open; Drain closes them.
func (u *Uplink) Run(ctx context.Context) {
	var tasks sync.WaitGroup
	defer tasks.Wait()
	tasks.Go(func() { u.syncDevices(ctx) })
	tasks.Go(func() {
		if err := u.dialer.Watch(ctx); err != nil {
			u.config.Logger.Warn("cannot watch this host's network, so only heartbeats will tell of a change; a systemd unit needs "+
				"AF_NETLINK in RestrictAddressFamilies", "error", err)
		}
	})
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
		u.config.Identity.ForgetFaults()
		u.change(func() { u.current, u.fault, u.labels, u.restarting = nil, linkFault{}, nil, false })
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

// IdentityChanged wakes whoever waits for something that may depend on the identity.
func (u *Uplink) IdentityChanged() { u.change(func() {}) }

func (u *Uplink) identity() *identity.Snapshot { return u.config.Identity.Current() }
