package broker

import (
	"fmt"
	"net"
	"os"

	"github.com/qmesh/qmesh/protocol"
)

// ownHostname returns the host's name, or "" if no address can have it.
func ownHostname() string {
	name, _ := os.Hostname() // no name is no address either
	if _, err := protocol.ParseAddress(name, protocol.DefaultPort); err != nil {
		return ""
	}
	return name
}

// publicAddress returns the address for join links. The machines that are enrolled need none, so a broker without a
// hostname serves all the same.
func (c Config) publicAddress(defaultPort string) (string, error) {
	if c.Hostname != "" {
		return protocol.ParseBroker(c.Hostname, defaultPort)
	}
	listen, _, _ := net.SplitHostPort(c.Listen)
	if listen == "" || net.ParseIP(listen).IsUnspecified() {
		listen = "localhost"
	}
	return net.JoinHostPort(listen, defaultPort), nil
}

func (c Config) hostnameWarning() string {
	own, _ := os.Hostname()
	address, _ := c.publicAddress(protocol.DefaultPort)
	standIn, _, _ := net.SplitHostPort(address)
	return fmt.Sprintf("hostname: it is not set, and the host's name %q cannot be an address, so join links name %s; "+
		"set it to the name under which machines reach this broker", own, standIn)
}
