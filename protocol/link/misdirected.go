package link

import (
	"crypto/tls"
	"errors"
	"io"
	"net"
	"strings"
	"time"

	"github.com/qmesh/qmesh/protocol"
)

// PathMisdirected is what a machine asks for when it meets an HTTPS server in place of its broker. A broker that gets
// the request is behind a proxy that ends TLS.
const PathMisdirected = "/.well-known/qmesh-misdirected"

// proxyReply answers a PROXY header. A client's TLS keeps the first five bytes of what it cannot read.
const proxyReply = "PROXY headers are not taken on this port\r\n"

// turnAway closes a socket whose handshake has failed. If what came in its place shows why, both ends are told.
func (l *Listener) turnAway(socket net.Conn, err error) {
	defer socket.Close()
	reply, cause := misdirection(err)
	if cause != "" && l.Refused != nil {
		l.Refused(socket.RemoteAddr(), protocol.Errorf(protocol.InvalidRequest, "%s", cause))
	}
	if reply == "" {
		return
	}
	_ = socket.SetDeadline(time.Now().Add(farewellPatience))
	_, _ = io.WriteString(socket, reply)
	if half, ok := socket.(interface{ CloseWrite() error }); ok {
		_ = half.CloseWrite()
	}
	_, _ = io.CopyN(io.Discard, socket, protocol.MaxHeadSize) // closing on unread bytes sends a reset, which can overtake the reply
}

// misdirection reads a failed handshake for the marks of a proxy. Scanners and broken connections leave none.
func misdirection(err error) (reply, cause string) {
	const passThrough = "make it pass TCP through unchanged, or give machines the broker's own port"
	var start string
	if plain, ok := errors.AsType[tls.RecordHeaderError](err); ok && plain.Conn != nil {
		start = string(plain.RecordHeader[:])
	}
	switch {
	case start == "PROXY" || start == "\r\n\r\n\x00": // versions 1 and 2 of HAProxy's protocol
		return proxyReply, "a proxy before the broker sends a PROXY protocol header, which the broker does not take; turn that off in the proxy"
	case start == "GET /":
		return "HTTP/1.0 400 Bad Request\r\n\r\nThis port speaks HTTPS: start the address with https://\n",
			"plain HTTP came in place of TLS; if a proxy before the broker ends TLS, " + passThrough
	case strings.Contains(err.Error(), "client didn't provide a certificate"): // crypto/tls has no value for it
		return "", "a link came without a client certificate; if a proxy before the broker ends TLS, " + passThrough
	}
	return "", ""
}

// IsProxyHeaderRefusal reports whether err is a broker's answer to a PROXY header that a proxy put before the handshake.
func IsProxyHeaderRefusal(err error) bool {
	plain, ok := errors.AsType[tls.RecordHeaderError](err)
	return ok && strings.HasPrefix(proxyReply, string(plain.RecordHeader[:]))
}
