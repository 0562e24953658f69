package uplink

import (
	"cmp"
	"time"

	"github.com/qmesh/qmesh/protocol/seal"
)

// renameWake is how long after a rename some broker of a cluster may still use the old name.
const renameWake = 5 * time.Second

// misnamed reports whether the broker wants another name in the certificate than this link has shown.
func (s *Session) misnamed() bool {
	standing := s.standing.Load()
	return standing.NextName != "" || standing.Name != "" && standing.Name != s.shown.machine.Name
}

// Renaming reports whether the machine's name is changing, or has only just.
func (s *Session) Renaming() bool {
	u := s.uplink
	u.mu.Lock()
	defer u.mu.Unlock()
	return s.misnamed() || time.Since(u.renamedAt) < renameWake
}

// Self implements session.Terms with the latest certificate. During a rename that is the latest with the name that the
// broker has told the other side.
func (s *Session) Self(name string) seal.Self {
	name = cmp.Or(name, s.standing.Load().Name)
	u := s.uplink
	u.mu.Lock()
	id, former := u.id, u.former
	u.mu.Unlock()
	switch {
	case id.machine.ID != s.shown.machine.ID: // it was reset, and this link is about to end
		id = s.shown
	case id.machine.Name == name:
	case s.shown.machine.Name == name:
		id = s.shown
	case former != nil && former.machine.ID == id.machine.ID && former.machine.Name == name:
		id = former
	}
	return seal.Self{ID: id.machine.ID, Certificate: id.certificate(), Roots: id.roots, Now: s.brokerTime()}
}

// noteRename follows the storing of a certificate with another name.
func (u *Uplink) noteRename(s *Session, before *identity) {
	u.change(func() {
		u.renamedAt = time.Now()
		if before.machine.Name == s.standing.Load().Name { // else a second rename has overtaken the first
			u.former = before
		}
	})
	u.config.Logger.Info("the machine takes another name", "name", u.identity().machine.Name, "was", before.machine.Name)
}
