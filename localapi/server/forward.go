package server

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"syscall"

	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/host"
	"github.com/qmesh/qmesh/protocol/http1"
)

// forwardUID stands for all who use a forward. No user has it.
const forwardUID = 1<<32 - 1

// Forward is a local address that leads to a target.
type Forward struct {
	Network, Address string // from ParseListen
	To               protocol.Target
	Message          string
	Role             string
	Where            protocol.Selector
	TCP              bool
	// Hosts are the names, beside addresses and localhost, by which HTTP clients may know it.
	Hosts []string
	// Removed refuses further requests on the connections that outlive the listener.
	Removed bool
}

// ParseListen reads "8631", "127.0.0.1:8631" or "unix:///run/print.sock". With no host it means loopback.
func ParseListen(text string) (network, address string, err error) {
	if path := strings.TrimPrefix(strings.TrimPrefix(text, "unix:"), "//"); strings.HasPrefix(path, "/") || strings.HasPrefix(path, "./") {
		return "unix", path, host.CheckSocketPath(path)
	}
	if _, err := strconv.ParseUint(strings.TrimPrefix(text, ":"), 10, 16); err == nil {
		return "tcp", "127.0.0.1:" + strings.TrimPrefix(text, ":"), nil
	}
	address = strings.Replace(strings.ToLower(text), "localhost:", "127.0.0.1:", 1)
	if _, err := netip.ParseAddrPort(address); err != nil {
		return "", "", fmt.Errorf("%.80q is none of a port, an address such as 127.0.0.1:8631, and unix:///PATH", text)
	}
	return "tcp", address, nil
}

// Listen opens the forward's address. A Unix socket gets the mode.
func (f Forward) Listen(ctx context.Context, mode fs.FileMode) (net.Listener, error) {
	if f.Network == "unix" {
		return host.ListenUnix(ctx, f.Address, mode)
	}
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", f.Address)
	if errors.Is(err, syscall.EADDRINUSE) {
		err = fmt.Errorf("%s is %w: stop that one, or choose another port", f.Address, host.ErrInUse)
	}
	return listener, err
}

// ServeForward accepts connections until the listener is closed. Each goes where the forward then says.
func (s *Server) ServeForward(listener net.Listener, forward func() Forward) {
	app := App{UID: forwardUID, Forward: listener.Addr().String()}
	s.accept(listener, func(net.Conn) (App, error) { return app, nil }, func(c *conn) {
		if f := forward(); f.TCP {
			s.forwardTCP(c, f)
		} else {
			s.converse(c, func(x *exchange) error { return s.forwardHTTP(x, forward()) })
		}
	})
}

// forwardTCP has no way to report an error but a reset, and so logs it.
func (s *Server) forwardTCP(c *conn, f Forward) {
	req := &http1.Request{Method: http.MethodConnect, Content: http1.Content{Stream: c.http.Raw()}}
	call := Call{App: c.app, To: f.To, Message: f.Message, Role: f.Role, Where: f.Where, RequestID: s.newRequestID(), Request: req}
	resp, err := s.backend.Caller.Call(s.ctx, call)
	if err != nil {
		s.complaints.Do(func() {
			failure := protocol.AsError(err)
			s.logger.Warn("a forwarded connection failed", "listen", c.app.Forward, "code", failure.Code, "error", failure.Message, "hint", failure.Hint,
				"request_id", cmp.Or(failure.RequestID, call.RequestID))
		})
		host.Reset(c.socket)
		return
	}
	defer resp.Close()
	if resp.Sent == nil || c.tunnel(resp, func() error { return c.http.WriteRaw(resp.Content) }) != nil {
		host.Reset(c.socket)
	}
}

func (s *Server) forwardHTTP(x *exchange, f Forward) error {
	x.requestID = s.newRequestID()
	if f.Removed {
		x.http.CloseAfter()
		return protocol.Errorf(protocol.NotAllowed, "this forward has been removed").WithHint("see the forwards in the sidecar's config")
	}
	req := *x.request
	if f.Network == "tcp" {
		if err := f.checkBrowser(req.Header); err != nil {
			return err
		}
	}
	if req.Method == http.MethodConnect {
		return protocol.Errorf(protocol.InvalidRequest, "this forward carries HTTP, and is no proxy")
	}
	// Whoever set the forward up chose its role, and where it leads.
	req.Header = req.Header.Without(localapi.HeaderRole, localapi.HeaderWhere)
	if f.Role != "" {
		req.Header = req.Header.Add(localapi.HeaderRole, f.Role)
	}
	if f.Where != "" {
		req.Header = req.Header.Add(localapi.HeaderWhere, string(f.Where))
	}
	return s.carry(x, &req, f.To, f.Message)
}

// checkBrowser refuses what a web page could make a local browser send. A page that reaches the port by a name of its
// own (DNS rebinding) shows in Host, and one that addresses it from outside shows in the other three headers.
func (f Forward) checkBrowser(header http1.Header) error {
	own := strings.ToLower(header.Get("Host"))
	name := (&url.URL{Host: own}).Hostname()
	if _, err := netip.ParseAddr(name); err != nil && own != "" && name != "localhost" && !slices.Contains(f.Hosts, name) {
		return protocol.Errorf(protocol.NotAllowed, "this forward is not known by the name %.80q", name).
			WithHint("use its address, or list the name in the forward's hosts")
	}
	site := header.Get("Sec-Fetch-Site")
	foreign := site != "" && site != "same-origin" && site != "none"
	for _, field := range []string{"Origin", "Referer"} {
		if value := header.Get(field); value != "" && (field == "Origin" || site == "") {
			page, err := url.Parse(value)
			foreign = foreign || err != nil || page.Host == "" || !strings.EqualFold(page.Host, own)
		}
	}
	if foreign {
		return protocol.Errorf(protocol.NotAllowed, "a web page from another site may not use this forward").WithHint("enter its address in the browser")
	}
	return nil
}
