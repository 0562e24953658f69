package uplink

import (
	"cmp"
	"os"

	"github.com/qmesh/qmesh/protocol"
)

// chooseName settles the name under which the machine would enrol, and returns why there is none if so. A name lasts
// as long as the identity, so none is made up.
func chooseName(config *Config, id *identity) (unnamed error) {
	if config.Name != "" {
		// An admin or "qmesh up" may have meant it to differ.
		if id.leaf != nil && id.machine.Name != config.Name && id.Name == "" && (id.Keyring == nil || id.Keyring.Renamed == 0) {
			config.Logger.Warn("the machine keeps the name that it has; to change that, on the broker run: qmesh admin machine rename "+
				id.machine.Name+" "+config.Name, "name", id.machine.Name, "configured", config.Name)
		}
		return nil
	}
	host, _ := os.Hostname() // no name is no machine name either
	name, err := protocol.MachineName(host)
	if config.Name = name; err == nil {
		return nil
	}
	unnamed = protocol.Errorf(protocol.InvalidRequest,
		"the host's name %q cannot be a machine's: run qmesh up with --name, or set name in the sidecar's config, "+
			"or QMESH_SIDECAR_NAME, and restart the sidecar", host).
		WithHint("a name starts with a letter or digit, and has only a to z, digits, dots, dashes and underscores")
	if id.leaf == nil && id.Name == "" {
		config.Logger.Warn("the machine cannot enrol yet: " + explain(unnamed))
	}
	return unnamed
}

// firstName returns the name under which the machine enrols, or "" if it has none.
func (u *Uplink) firstName(id *identity) string { return cmp.Or(id.Name, u.config.Name) }

// checkName refuses another name for a machine that is enrolled, which only an admin can give.
func checkName(id *identity, name string) error {
	if id.leaf == nil || name == "" || name == id.machine.Name {
		return nil
	}
	return protocol.Errorf(protocol.Conflict, "this machine is enrolled as %s, and cannot rename itself", id.machine.Name).
		WithHint("on the broker, run: qmesh admin machine rename %s %s", id.machine.Name, name)
}
