//go:build system

package netns

import (
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/localapi"
)

func TestMain(m *testing.M) { meshtest.Main(m) }

// pair is two machines at the site, whose calls cross the wire twice.
type pair struct {
	t            testing.TB
	office, shop *meshtest.Process
}

// join takes a command, if any, that runs the sidecars.
func (n network) join(yaml string, wrapper ...string) pair {
	t, broker := n.t, n.startBroker()
	join := func(name string) *meshtest.Process {
		s := meshtest.NewSidecar(t, name, broker.Address, yaml)
		s.Wrapper = append(n.site.wrapper(), wrapper...)
		s.Start().Reaches(localapi.Pending)
		broker.Approve(name)
		s.Reaches(localapi.Connected)
		return s
	}
	p := pair{t, join("office"), join("shop")}

	// A Unix socket is the one way from the site to this process.
	path := filepath.Join(meshtest.Folder(t), "app.sock")
	listener, err := new(net.ListenConfig).Listen(t.Context(), "unix", path)
	meshtest.Must(t, err)
	app := &httptest.Server{Listener: listener, Config: &http.Server{Handler: http.HandlerFunc(meshtest.Echo)}}
	app.Start()
	t.Cleanup(app.Close)
	p.shop.Offer("front", "printer", "print", "unix://"+path)
	return p
}

// worksOver waits for a transport, and then calls and renews over it.
func (p pair) worksOver(transport string) {
	p.t.Helper()
	for _, s := range []*meshtest.Process{p.office, p.shop} {
		meshtest.Until(p.t, "the sidecar is connected over "+transport, func() bool {
			status := s.Status()
			return status.State == localapi.Connected && status.Transport == transport
		})
	}
	large := strings.Repeat("0123456789abcdef", 4<<20/16)
	for _, s := range []*meshtest.Process{p.office, p.shop} {
		before := s.Status()
		after := meshtest.Decode[localapi.Status](s.Do(http.MethodPost, "/v1/renew", ""))
		if after.Fingerprint == before.Fingerprint || after.Transport != transport {
			p.t.Fatalf("a renewal led from %+v to %+v", before, after)
		}
		for _, body := range []string{"small", large} {
			meshtest.Equal(p.t, "the answer", p.office.Call("@printer/print", body).OK().Body, body)
		}
	}
}

func TestUDPDroppedFromTheStart(t *testing.T) {
	t.Parallel()
	n := newNetwork(t)
	n.drop("meta l4proto udp")
	p := n.join("")
	p.worksOver("tcp")
	n.mend()
	p.worksOver("quic")
}

func TestUDPDroppedLater(t *testing.T) {
	t.Parallel()
	n := newNetwork(t)
	p := n.join("keepalive: 1s")
	p.worksOver("quic")
	n.drop("meta l4proto udp")
	p.worksOver("tcp")
}

func TestAWireWithAnMTUOf1280(t *testing.T) {
	t.Parallel()
	for _, transport := range []string{"quic", "tcp"} {
		t.Run(transport, func(t *testing.T) {
			t.Parallel()
			n := newNetwork(t)
			n.onBothSides("ip link set " + wire + " mtu 1280")
			n.join("transport: " + transport).worksOver(transport)
		})
	}
}

func TestAPathThatDropsPacketsOver1280InSilence(t *testing.T) {
	t.Parallel()
	for _, transport := range []string{"quic", "tcp"} {
		t.Run(transport, func(t *testing.T) {
			t.Parallel()
			n := newNetwork(t)
			n.drop("meta length > 1280")
			n.join("transport: " + transport).worksOver(transport)
		})
	}
}

func TestSmallUDPBuffersWorkWithOneHint(t *testing.T) {
	t.Parallel()
	// A namespace cannot have a limit of its own, so the host's decides whether a hint is due.
	const wanted = 7 << 20
	hints := 0
	for _, setting := range []string{"rmem_max", "wmem_max"} {
		text, err := os.ReadFile("/proc/sys/net/core/" + setting)
		meshtest.Must(t, err)
		limit, err := strconv.Atoi(strings.TrimSpace(string(text)))
		if meshtest.Must(t, err); 2*limit < wanted { // the kernel doubles what it grants
			hints = 1
		}
	}
	// Without this capability root too is held to the limit.
	p := newNetwork(t).join("", "setpriv", "--bounding-set=-net_admin", "env", "-u", "QUIC_GO_DISABLE_RECEIVE_BUFFER_WARNING")
	p.worksOver("quic")
	meshtest.Equal(t, "hints", strings.Count(p.shop.Log.String(), "net.core.rmem_max"), hints)
}
