// Package sealing tests what a hostile broker can see and change, with a relay between real sidecars and the broker.
package sealing

import (
	"io"
	"net/http"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/qmesh/qmesh/broker"
	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol/pki"
	"github.com/qmesh/qmesh/sidecar"
)

func TestMain(m *testing.M) { meshtest.Main(m) }

const (
	printer = "shop:front/print"
	secret  = "a-secret-label"
)

// large travels on a body stream, in many pieces.
var large = strings.Repeat(secret, 40_000)

// rig is a mesh whose machines all connect through a relay. Its office and its shop have shaken hands.
type rig struct {
	*relay
	t            *testing.T
	mesh         *meshtest.Mesh
	office, shop *meshtest.Machine
	transport    string
	app          string

	// The calls that have reached any handler, those whose body it read to a sound end, and those marked as unsealed.
	begun, whole, unsealed atomic.Int64
}

func newRig(t *testing.T, transport string, tune ...func(*sidecar.Config)) *rig {
	t.Helper()
	cert, key, err := pki.GenerateAuthority(time.Now())
	meshtest.Must(t, err)
	ca, err := pki.LoadAuthority(cert, key)
	meshtest.Must(t, err)
	r, folder := &rig{t: t, transport: transport}, t.TempDir()
	r.mesh = meshtest.New(t, func(c *broker.Config) {
		c.CACertFile, c.CAKeyFile = filepath.Join(folder, "ca.pem"), filepath.Join(folder, "ca.key")
		meshtest.Must(t, os.WriteFile(c.CACertFile, cert, 0o600))
		meshtest.Must(t, os.WriteFile(c.CAKeyFile, key, 0o600))
		messages := []string{"print", "erase", "log/*", "secret/*"}
		c.Roles = []broker.Role{{Name: "till", Submit: messages, Provide: messages}, {Name: "owner", Submit: messages}}
	})
	r.relay, r.app = newRelay(t, r.mesh.Config.Listen, ca), meshtest.App(t, r.echo)
	r.office, r.shop = r.join("office", tune...), r.join("shop", tune...)
	r.works()
	r.begun.Store(0)
	r.whole.Store(0)
	return r
}

// join gives every machine the same roles and devices, so that nothing but the seal stands in a changed call's way.
func (r *rig) join(name string, tune ...func(*sidecar.Config)) *meshtest.Machine {
	r.t.Helper()
	machine := r.mesh.Join(name, []string{"till", "owner"}, append(tune, func(c *sidecar.Config) {
		c.Broker, c.Transport = []string{r.address}, r.transport
	})...)
	device := localapi.Device{Type: "printer", Handlers: []localapi.Handler{{Message: "print", URL: r.app}, {Message: "erase", URL: r.app}}}
	for _, name := range []string{"front", "back"} {
		machine.Do(http.MethodPut, "/v1/devices/"+name, meshtest.JSON(device)).OK()
	}
	return machine
}

func (r *rig) echo(w http.ResponseWriter, req *http.Request) {
	r.begun.Add(1)
	body, err := io.ReadAll(req.Body)
	if err != nil {
		panic(http.ErrAbortHandler)
	}
	r.whole.Add(1)
	w.Header().Set("Saw", req.Method+" "+req.RequestURI+" "+req.Header.Get("Note"))
	if req.Header.Get(localapi.HeaderUnsealed) == "true" {
		r.unsealed.Add(1)
	}
	w.Header().Set("Content-Length", strconv.Itoa(len(body)))
	_, _ = w.Write(body)
}

// works stops any tampering, and fails the test unless the very next call succeeds.
func (r *rig) works() {
	r.t.Helper()
	r.set(nil)
	meshtest.Equal(r.t, "the answer", r.office.Call(printer, secret).OK().Body, secret)
}

func onBothTransports(t *testing.T, test func(t *testing.T, r *rig)) {
	t.Helper()
	t.Parallel()
	for _, transport := range []string{"quic", "tcp"} {
		t.Run(transport, func(t *testing.T) {
			t.Parallel()
			test(t, newRig(t, transport))
		})
	}
}
