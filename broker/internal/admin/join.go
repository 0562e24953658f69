package admin

import "github.com/qmesh/qmesh/protocol"

// Join is the part of a join link that all share: the broker's address and the pin.
type Join struct {
	protocol.Join
	// Warning says why machines may not reach that address, if there is a reason to think so.
	Warning string
}

// SetJoin replaces it, for the links to come.
func (s *Service) SetJoin(join Join) { s.join.Store(&join) }

// CurrentJoin returns what was last set, or else the config's.
func (s *Service) CurrentJoin() Join { return *s.join.Load() }
