package identity

import (
	"os"
	"time"

	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/seal"
)

// renameWake is how long after a rename some broker of a cluster may still use the old name.
const renameWake = 5 * time.Second

// chooseName returns the name under which the machine would enrol, or why there is none. A name lasts as long as the
// identity, so none is made up.
func chooseName(config Config, c *Credentials) (name string, unnamed error) {
	if config.Name != "" {
		// An admin or "qmesh up" may have meant it to differ.
		if keys, _ := c.Keyring(); c.Leaf != nil && c.Machine.Name != config.Name && c.stored.Name == "" && keys.Renamed == 0 {
			config.Logger.Warn("the machine keeps the name that it has; to change that, on the broker run: qmesh admin machine rename "+
				c.Machine.Name+" "+config.Name, "name", c.Machine.Name, "configured", config.Name)
		}
		return config.Name, nil
	}
	host, _ := os.Hostname() // no name is no machine name either
	name, err := protocol.MachineName(host)
	if err == nil {
		return name, nil
	}
	unnamed = protocol.Errorf(protocol.InvalidRequest,
		"the host's name %q cannot be a machine's: run qmesh up with --name, or set name in the sidecar's config, "+
			"or QMESH_SIDECAR_NAME, and restart the sidecar", host).
		WithHint("a name starts with a letter or digit, and has only a to z, digits, dots, dashes and underscores")
	if c.Leaf == nil && c.stored.Name == "" {
		config.Logger.Warn("the machine cannot enrol yet: " + unnamed.Error())
	}
	return "", unnamed
}

// checkName refuses another name for a machine that is enrolled, which only an admin can give.
func (c *Credentials) checkName(name string) error {
	if c.Leaf == nil || name == "" || name == c.Machine.Name {
		return nil
	}
	return protocol.Errorf(protocol.Conflict, "this machine is enrolled as %s, and cannot rename itself", c.Machine.Name).
		WithHint("on the broker, run: qmesh admin machine rename %s %s", c.Machine.Name, name)
}

// misnamed reports whether a broker wants another name in the certificate than this one has.
func (c *Credentials) misnamed(standing *protocol.StateChange) bool {
	return standing.NextName != "" || standing.Name != "" && standing.Name != c.Machine.Name
}

// noteRename follows the storing of a certificate with another name.
func (k *Keeper) noteRename(before *Credentials, standing *protocol.StateChange) {
	k.publish(func(s *Snapshot) {
		s.renamedAt = time.Now()
		if before.Machine.Name == standing.Name { // else a second rename has overtaken the first
			s.former = before
		}
	})
	k.config.Logger.Info("the machine takes another name", "name", k.Current().Name(), "was", before.Machine.Name)
}

// Renaming reports whether the machine's name is changing, or has only just.
func (s *Snapshot) Renaming(c *Contact) bool {
	return c.Shown.misnamed(c.Standing()) || !s.renamedAt.IsZero() && time.Since(s.renamedAt) < renameWake
}

// Latest returns the latest credentials of the machine that a contact knows. After a reset, they are those that it saw.
func (s *Snapshot) Latest(c *Contact) *Credentials {
	if s.Machine.ID != c.Shown.Machine.ID {
		return c.Shown
	}
	return s.Credentials
}

// Self returns this machine's side of a sealing handshake, with its latest certificate. During a rename it is the
// latest with the name that the broker has told the other side.
func (s *Snapshot) Self(c *Contact, name string) seal.Self {
	own := s.Latest(c)
	switch {
	case own != s.Credentials, own.Machine.Name == name:
	case c.Shown.Machine.Name == name:
		own = c.Shown
	case s.former != nil && s.former.Machine.ID == own.Machine.ID && s.former.Machine.Name == name:
		own = s.former
	}
	return seal.Self{ID: own.Machine.ID, Certificate: own.certificate(), Roots: own.Roots, Now: c.Now()}
}
