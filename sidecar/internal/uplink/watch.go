package uplink

import (
	"context"
	"errors"

	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/sidecar/internal/session"
)

// Discover asks the broker which devices this machine may call. Asking changes nothing, so a link that breaks
// meanwhile gives session.ErrOver.
func (s *Session) Discover(ctx context.Context, query protocol.Discover) ([]protocol.Offer, error) {
	if err := s.checkSelector(query.Where); err != nil {
		return nil, err
	}
	offers, err := Ask[[]protocol.Offer](ctx, s, protocol.MsgDiscover, query)
	if errors.Is(err, protocol.OutcomeUnknown) {
		err = session.ErrOver
	}
	return offers, err
}

// MeshView stands for what Discover would give. While it is equal, that is unchanged, provided that Discover was asked
// to watch. Its Session is nil while the machine is not connected.
type MeshView struct {
	Session *Session
	version int
}

// Changes returns the view of the mesh, and a channel that is closed when that or the status may have changed.
func (u *Uplink) Changes() (MeshView, <-chan struct{}) {
	u.mu.Lock()
	defer u.mu.Unlock()
	if u.obstacle() != nil {
		return MeshView{}, u.changed
	}
	return MeshView{u.current, u.current.meshVersion}, u.changed
}

// Standing stands for a link and the rights on it. Its Session is nil until the broker has the machine's keys.
type Standing struct {
	Session *Session
	rights  *protocol.StateChange
}

// Standing returns the current one, and a channel that is closed when it may have changed.
func (u *Uplink) Standing() (Standing, <-chan struct{}) {
	u.mu.Lock()
	defer u.mu.Unlock()
	if s := u.current; u.obstacle() == nil && s.ready {
		return Standing{s, s.standing.Load()}, u.changed
	}
	return Standing{}, u.changed
}
