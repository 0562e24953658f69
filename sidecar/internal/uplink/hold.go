package uplink

import (
	"context"
	"errors"
	"time"

	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/link"
	"github.com/qmesh/qmesh/sidecar/internal/dial"
	"github.com/qmesh/qmesh/sidecar/internal/identity"
	"github.com/qmesh/qmesh/sidecar/internal/session"
)

// startHold is how long after its start an enrolled sidecar holds calls for its first link, so that a restart fails none
// that waited on the socket.
const startHold = 3 * time.Second

// holdsCalls returns, under the lock, for how much longer a new call should wait for a link.
func (u *Uplink) holdsCalls() time.Duration {
	switch {
	case u.stopping || u.live() != nil || u.identity().Leaf == nil || u.identity().Phase() == identity.Revoked:
		return 0
	case u.current != nil && announcesRestart(context.Cause(u.current.conn.Context())): // which maintain has yet to see
		return protocol.RestartHold
	}
	return time.Until(u.holdUntil)
}

// awaitsRestart reports, under the lock, whether the broker is expected back at any moment.
func (u *Uplink) awaitsRestart() bool { return u.restarting && time.Now().Before(u.holdUntil) }

func (u *Uplink) hurries() bool {
	u.mu.Lock()
	defer u.mu.Unlock()
	return u.awaitsRestart()
}

// announcesRestart reports whether a link has ended because its broker stops, and so is likely to be back at once.
func announcesRestart(cause error) bool {
	return errors.Is(cause, errBrokerStopping) || dial.ClosedFor(cause, link.ReasonShutdown)
}

// Session returns the session for a new call, or the reason why there is none.
func (u *Uplink) Session(ctx context.Context) (*Session, error) {
	s, err := u.sessionOrObstacle(ctx)
	if err != nil {
		return nil, err
	}
	return s, nil
}

// Connected returns the session for a new call if there is one now, and else nil.
func (u *Uplink) Connected() *Session {
	u.mu.Lock()
	defer u.mu.Unlock()
	if s := u.live(); s != nil && !u.stopping && s.state() == protocol.StateConnected {
		return s
	}
	return nil
}

// sessionOrObstacle returns a pending machine's session too, beside its error.
func (u *Uplink) sessionOrObstacle(ctx context.Context) (*Session, error) {
	for {
		u.mu.Lock()
		s, obstacle, hold, changed := u.live(), u.obstacle(), u.holdsCalls(), u.changed
		u.mu.Unlock()
		if hold <= 0 {
			return s, obstacle
		}
		select {
		case <-changed:
		case <-time.After(hold):
		case <-ctx.Done():
			return nil, notSent(ctx, obstacle)
		}
	}
}

// notSent is the error of a call that was held until its caller gave up. It tells that nothing was delivered.
func notSent(ctx context.Context, obstacle error) error {
	if errors.Is(context.Cause(ctx), protocol.Timeout) {
		return obstacle
	}
	return context.Cause(ctx)
}

// WithSession runs do, and again on each session that takes the place of one which gave session.ErrOver. A broker that
// is about to stop may turn calls away and then take them again, so it also tries the same session for a while.
func WithSession[T any](ctx context.Context, u *Uplink, do func(*Session) (T, error)) (result T, err error) {
	const pause = 50 * time.Millisecond
	var over *Session
	var since time.Time
	for {
		s, err := u.Session(ctx)
		if err != nil {
			return result, err
		}
		if result, err = do(s); !errors.Is(err, session.ErrOver) {
			return result, err
		}
		if over == nil {
			since = time.Now()
		}
		closing := protocol.Errorf(protocol.BrokerUnreachable, "the link to the broker is closing")
		if time.Since(since) >= protocol.RestartHold {
			return result, closing
		}
		if s == over && u.await(ctx, pause, func() bool { return u.live() != s || u.stopping }) != nil && ctx.Err() != nil {
			return result, notSent(ctx, closing)
		}
		over = s
	}
}
