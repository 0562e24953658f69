// Package apps delivers calls to the programs on this host that listen for them.
package apps

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"net/url"
	"path/filepath"
	"strings"

	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/host"
	"github.com/qmesh/qmesh/protocol/http1"
)

const maxURLLength = 2048

// Address is a handler's URL, taken apart.
type Address struct {
	Scheme string // http, https, tcp or unix
	Dial   string // host:port, or a socket's path
	Host   string // for the Host header
	Prefix string // as written, escapes and all
}

// ParseAddress reads a handler's URL. Its errors do not repeat the URL, in case that holds a password.
func ParseAddress(text string) (Address, error) {
	address, err := parseAddress(text)
	if err == nil {
		err = (&http1.Request{Method: "GET", Target: address.Prefix}).Check()
	}
	if err != nil {
		return Address{}, protocol.Errorf(protocol.InvalidRequest, "the handler's url is not usable: %v", err).
			WithHint("write http://127.0.0.1:9000/prefix, https://HOST, tcp://127.0.0.1:9100 or unix:///path/app.sock:/prefix")
	}
	return address, nil
}

func parseAddress(text string) (Address, error) {
	scheme, rest, _ := strings.Cut(text, "://")
	scheme = strings.ToLower(scheme)
	switch {
	case len(text) > maxURLLength:
		return Address{}, fmt.Errorf("it is longer than %d bytes", maxURLLength)
	case strings.ContainsAny(rest, "?#"):
		return Address{}, errors.New("it has a query or a fragment")
	case scheme == "unix":
		path, prefix, hasPrefix := strings.Cut(rest, ":/")
		if hasPrefix {
			prefix = "/" + prefix
		}
		if !filepath.IsAbs(path) {
			return Address{}, errors.New("the socket's path is not absolute")
		}
		return Address{Scheme: scheme, Dial: path, Host: "localhost", Prefix: prefix}, host.CheckSocketPath(path)
	}
	defaultPort, known := map[string]string{"http": "80", "https": "443", "tcp": ""}[scheme]
	if !known {
		return Address{}, errors.New("it starts with none of http://, https://, tcp:// and unix://")
	}
	parsed, err := url.Parse(text)
	if err != nil || parsed.User != nil {
		return Address{}, errors.New("it is malformed, or has a user and password")
	}
	address := Address{Scheme: scheme, Host: parsed.Host}
	if slash := strings.IndexByte(rest, '/'); slash >= 0 {
		address.Prefix = rest[slash:]
	}
	if scheme == "tcp" && len(address.Prefix) > 1 {
		return Address{}, errors.New("a tcp:// url has no path")
	}
	address.Dial, err = protocol.ParseAddress(parsed.Host, defaultPort)
	return address, err
}

// IsLocal reports whether the address names a Unix socket or the loopback interface.
func (a Address) IsLocal() bool {
	name, _, _ := net.SplitHostPort(a.Dial)
	ip, _ := netip.ParseAddr(name)
	return a.Scheme == "unix" || name == "localhost" || ip.Unmap().IsLoopback()
}

// target puts a call's path and query behind the prefix.
func (a Address) target(path string) string {
	prefix := a.Prefix
	if strings.HasPrefix(path, "/") {
		prefix = strings.TrimSuffix(prefix, "/")
	} else if prefix == "" {
		prefix = "/"
	}
	return prefix + path
}
