//go:build system

package netns

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"testing"

	"github.com/qmesh/qmesh/cmd/internal/meshtest"
)

// The router's address on each of its wires.
const (
	wireGateway   = "10.1.0.1"
	mobileGateway = "10.2.0.1"
	hubGateway    = "192.0.2.254"
)

// routed is a site with a wire and a mobile link to a router, behind which the hub is. The site uses the wire.
type routed struct {
	network
	router namespace
}

func newRouted(t testing.TB) routed {
	t.Helper()
	r := routed{network{t: t, hub: newNamespace(t), site: newNamespace(t)}, newNamespace(t)}
	r.onBothSides("ip link set lo up")
	r.router.run("sysctl -w net.ipv4.ip_forward=1")
	r.router.run("nft add table inet faults")
	r.router.run("nft add chain inet faults forward { type filter hook forward priority 0 ; }")
	r.plug(r.hub, "hub0", hubIP, hubGateway)
	r.plug(r.site, wire, "10.1.0.2", wireGateway)
	r.plug(r.site, "mobile0", "10.2.0.2", mobileGateway)
	r.hub.run("ip route add default via " + hubGateway)
	r.site.run("ip route add default via " + wireGateway)
	return r
}

// plug joins a host to the router, by an interface of the same name on both.
func (r routed) plug(host namespace, name, address, gateway string) {
	r.t.Helper()
	r.router.run("ip link add " + name + " type veth peer name " + name + " netns " + host.name)
	for side, ip := range map[namespace]string{host: address, r.router: gateway} {
		side.run("ip address add " + ip + "/24 dev " + name)
		side.run("ip link set " + name + " gso_max_segs 1 up")
	}
}

// drop makes the router drop the packets that match, in silence.
func (r routed) drop(match string) {
	r.t.Helper()
	r.router.run("nft add rule inet faults forward " + match + " drop")
}

// converse opens a call that stays open both ways, and returns what sends a line over it and awaits the echo.
func (p pair) converse() (say func(line string)) {
	t := p.t
	path := filepath.Join(meshtest.Folder(t), "live.sock")
	listener, err := new(net.ListenConfig).Listen(t.Context(), "unix", path)
	meshtest.Must(t, err)
	app := &httptest.Server{Listener: listener, Config: &http.Server{Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		control := http.NewResponseController(w)
		_ = control.EnableFullDuplex()
		for lines := bufio.NewScanner(r.Body); lines.Scan(); {
			_, _ = fmt.Fprintln(w, lines.Text())
			_ = control.Flush()
		}
	})}}
	app.Start()
	t.Cleanup(func() { app.CloseClientConnections(); app.Close() })
	p.shop.Offer("desk", "desk", "talk", "unix://"+path)

	body, request := io.Pipe()
	t.Cleanup(func() { _ = request.Close() })
	go func() { _, _ = fmt.Fprintln(request, "hello") }()
	resp, err := p.office.Open(t.Context(), http.MethodPost, "/v1/to/@desk/talk", body)
	meshtest.Must(t, err)
	t.Cleanup(func() { _ = resp.Body.Close() })
	answer := bufio.NewReader(resp.Body)
	hear := func(want string) {
		line, err := answer.ReadString('\n')
		if err != nil || line != want+"\n" {
			t.Errorf("the open call gave %q and %v, want %q", line, err, want)
		}
	}
	hear("hello")
	return func(line string) {
		_, _ = fmt.Fprintln(request, line) // if the call has ended, its answer says how
		hear(line)
	}
}
