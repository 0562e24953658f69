//go:build system

package releases

import (
	"fmt"
	"io"
	"net"
	"net/http"
	"os/exec"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/localapi"
)

func TestMain(m *testing.M) { meshtest.Main(m) }

var builds = append(slices.Clone(meshtest.Releases), meshtest.Current)

// short keeps a released daemon, which waits for open streams, from holding a test up.
const short = "shutdown_grace: 1s\n"

const roles = `roles: [{name: all, submit: ["*", "log/*", "secret/*"], provide: ["*", "log/*"]}]` + "\n"

// machine is a sidecar with a printer, a raw port, and a forward to some machine's raw port.
type machine struct {
	*meshtest.Process
	name, forward string
}

func join(t *testing.T, hub *meshtest.Process, name string, build meshtest.Release, transport string) *machine {
	t.Helper()
	m := &machine{name: name, forward: meshtest.FreeAddress(t)}
	app := meshtest.App(t, meshtest.Echo)
	m.Process = meshtest.NewSidecar(t, name, hub.Address, short+fmt.Sprintf(
		"transport: %s\nforwards: [{listen: %q, target: '@port', message: raw, mode: tcp}]", transport, m.forward)).As(build).Start()
	m.Reaches(localapi.Pending)
	hub.Approve(name, "all", "admin")
	m.Reaches(localapi.Connected)
	m.Offer("front", "printer", "print", app)
	m.Offer("port", "port", "raw", "tcp://"+strings.TrimPrefix(app, "http://"))
	return m
}

// fleet has a machine of each build on each transport, spread over the brokers.
func fleet(t *testing.T, hubs ...*meshtest.Process) (machines []*machine) {
	t.Helper()
	for _, build := range builds {
		for i, transport := range []string{"quic", "tcp"} {
			machines = append(machines, join(t, hubs[i%len(hubs)], string(build)+"-"+transport, build, transport))
		}
	}
	return machines
}

func upgrade(p *meshtest.Process) {
	p.T.Helper()
	p.Signal(syscall.SIGTERM)
	meshtest.Equal(p.T, "the exit status", p.Wait(), 0)
	p.As(meshtest.Current).Start()
}

// cli runs a build's qmesh, which must succeed, and returns its standard output.
func cli(socket *meshtest.Socket, build meshtest.Release, args ...string) string {
	t := socket.T
	t.Helper()
	var problems strings.Builder
	command := exec.CommandContext(t.Context(), build.Binary(t, "qmesh"), append([]string{"--socket", socket.Path}, args...)...)
	command.Stderr = &problems
	output, err := command.Output()
	if err != nil {
		t.Fatalf("qmesh %v of %s: %v: %s%s", args, build, err, output, problems.String())
	}
	return string(output)
}

// allCall has every machine call every other in each way.
func allCall(t *testing.T, machines []*machine) {
	t.Helper()
	for _, m := range machines {
		meshtest.Until(t, m.name+" sees every printer", func() bool {
			return strings.Count(m.Do(http.MethodGet, "/v1/mesh/devices?type=printer", "").Body, `"front"`) == len(machines)
		})
	}
	for _, from := range machines {
		for _, to := range machines {
			for _, body := range []string{"small", strings.Repeat("large", 100_000)} {
				meshtest.Equal(t, from.name+" to "+to.name, from.Call(to.name+"/print", body).OK().Body == body, true)
			}
			streams(t, from.forward) // the calls go round the devices
		}
		meshtest.Contains(t, from.Do(http.MethodPost, "/v1/all/@printer/print", "").OK().Body, fmt.Sprintf(`"answered":%d`, len(machines)))
	}
}

func streams(t *testing.T, forward string) {
	t.Helper()
	conn, err := new(net.Dialer).DialContext(t.Context(), "tcp", forward)
	meshtest.Must(t, err)
	defer conn.Close()
	_, err = io.WriteString(conn, "PUT / HTTP/1.0\r\nContent-Length: 3\r\n\r\nraw")
	meshtest.Must(t, err)
	answer, err := io.ReadAll(conn)
	meshtest.Must(t, err)
	meshtest.Contains(t, string(answer), "\r\n\r\nraw")
}

// allShare has every machine write to a log and put a secret, and every other read them.
func allShare(t *testing.T, hub *meshtest.Process, machines []*machine, round string) {
	t.Helper()
	for _, author := range machines {
		author.Do(http.MethodPost, "/v1/logs/sales/changes?doc="+round+"."+author.name, "sold").OK()
		author.Do(http.MethodPut, "/v1/secrets/"+author.name, round).OK()
		for _, reader := range machines {
			hub.Do(http.MethodPut, "/v1/admin/secrets/"+author.name+"/machines/"+reader.name, "").OK()
		}
	}
	for _, reader := range machines {
		for _, author := range machines {
			meshtest.Until(t, reader.name+" reads what "+author.name+" wrote", func() bool {
				return strings.Contains(reader.Do(http.MethodGet, "/v1/logs/sales/changes", "").Body, round+"."+author.name) &&
					reader.Do(http.MethodGet, "/v1/secrets/"+author.name, "").Body == round
			})
		}
	}
}
