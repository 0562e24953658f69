package broker

import (
	"cmp"
	"fmt"
	"net"
	"os"
	"strings"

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
	if name := cmp.Or(c.Hostname, ownHostname()); name != "" {
		return protocol.ParseBroker(name, defaultPort)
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

// doubt says why machines may not reach the public address. It asks no resolver, since the hub's answer says nothing
// about theirs: a host's own name is often in its /etc/hosts and nowhere else.
func (c Config) doubt(public string, listening net.Addr) string {
	const remedy = "set hostname in the broker's config to a name or address that they reach, and run systemctl reload qmesh-broker. " +
		"A link that is made already works once you change the host in it"
	name, _, _ := net.SplitHostPort(public)
	listen, _, _ := net.SplitHostPort(listening.String())
	under := func(domain string) bool { return strings.HasSuffix("."+strings.TrimSuffix(name, "."), "."+domain) }
	switch ip := net.ParseIP(name); {
	case ip.IsUnspecified(), under("invalid"), (ip.IsLoopback() || under("localhost")) && !net.ParseIP(listen).IsLoopback():
		return fmt.Sprintf("machines are sent to %s, which leads no other host here; %s", public, remedy)
	case c.Hostname == "" && ip == nil:
		return fmt.Sprintf("machines are sent to %s, which is only the hub's own name for itself; if they cannot resolve that, %s", public, remedy)
	}
	return ""
}
