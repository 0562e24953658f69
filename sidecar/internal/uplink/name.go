package uplink

import (
	"os"

	"github.com/qmesh/qmesh/protocol"
)

// chooseName settles the name under which the machine would enrol, and returns why there is none if so. A name lasts
// as long as the identity, so none is made up.
func chooseName(config *Config, id *identity) (unnamed error) {
	if config.Name != "" {
		if id.leaf != nil && id.machine.Name != config.Name {
			config.Logger.Warn("the machine keeps the name that it enrolled with; set name back, or to enrol it as a new machine, run: qmesh reset",
				"name", id.machine.Name, "configured", config.Name)
		}
		return nil
	}
	host, _ := os.Hostname() // no name is no machine name either
	name, err := protocol.MachineName(host)
	if config.Name = name; err == nil {
		return nil
	}
	unnamed = protocol.Errorf(protocol.InvalidRequest,
		"the host's name %q cannot be a machine's: set name in the sidecar's config, or QMESH_SIDECAR_NAME, and restart the sidecar", host).
		WithHint("a name starts with a letter or digit, and has only a to z, digits, dots, dashes and underscores")
	if id.leaf == nil {
		config.Logger.Warn("the machine cannot enrol yet: " + explain(unnamed))
	}
	return unnamed
}
