package input

import (
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
)

const (
	columns = 80
	// commands are an escape sequence in 7 and in 8 bits, a change of direction, and a line separator.
	commands = "\x1b[2J\u009b2J\u202e\u2028\x7f"
)

// onTerminal runs qmesh, and returns the lines of the screen.
func onTerminal(t *testing.T, socket string, args ...string) (screen []string) {
	t.Helper()
	far, err := os.OpenFile("/dev/ptmx", os.O_RDWR|unix.O_NOCTTY, 0)
	meshtest.Must(t, err)
	defer far.Close()
	meshtest.Must(t, unix.IoctlSetPointerInt(int(far.Fd()), unix.TIOCSPTLCK, 0))
	meshtest.Must(t, unix.IoctlSetWinsize(int(far.Fd()), unix.TIOCSWINSZ, &unix.Winsize{Row: 24, Col: columns}))
	number, err := unix.IoctlGetUint32(int(far.Fd()), unix.TIOCGPTN)
	meshtest.Must(t, err)
	terminal, err := os.OpenFile(fmt.Sprint("/dev/pts/", number), os.O_RDWR|unix.O_NOCTTY, 0)
	meshtest.Must(t, err)
	command := exec.CommandContext(t.Context(), meshtest.Binary(t, "qmesh"), append([]string{"--socket", socket}, args...)...)
	command.Stdout, command.Stderr = terminal, terminal
	meshtest.Must(t, command.Start())
	meshtest.Must(t, terminal.Close())
	shown, _ := io.ReadAll(far) // it ends in an error when the program has gone
	_ = command.Wait()          // the screen says how it went
	text := strings.ReplaceAll(string(shown), "\r\n", "\n")
	lacks(t, text, "\x1b", "\u009b", "\u202e", "\u2028", "\x7f", "\r")
	return strings.Split(strings.TrimSpace(text), "\n")
}

func TestAnAnswerStaysInItsRow(t *testing.T) {
	t.Parallel()
	const forged = "bank:front                200  paid"
	office, _ := meshtest.New(t).Pair(meshtest.Echo)
	for _, answer := range []string{"ok\n" + forged, "ok\r" + forged + commands, "ok" + strings.Repeat(" ", columns-33) + forged} {
		screen := onTerminal(t, office.Path, "call", "@printer", "print", "--all", "-d", answer)
		meshtest.Contains(t, screen[0], "shop:front")
		meshtest.Contains(t, strings.Join(screen, "\n"), "paid")
		for _, line := range screen {
			if strings.HasPrefix(line, "bank") || len([]rune(line)) > columns {
				t.Fatalf("%q starts a row of its own: %q", answer, screen)
			}
		}
	}
}

func TestJSONSendsNoCommandsToATerminal(t *testing.T) {
	t.Parallel()
	mesh := meshtest.New(t)
	const note = "a\u009b2J\u202e\x7f"
	mesh.Do(http.MethodPost, "/v1/admin/provision-tokens", meshtest.JSON(localapi.NewProvisionToken{Note: note})).OK()
	var shown localapi.ProvisionTokenList
	meshtest.Must(t, json.Unmarshal([]byte(strings.Join(onTerminal(t, mesh.Path, "admin", "token", "list", "--json"), "\n")), &shown))
	meshtest.Equal(t, "the list", shown, meshtest.Decode[localapi.ProvisionTokenList](mesh.Do(http.MethodGet, "/v1/admin/provision-tokens", "")))
}

func TestWhatADaemonSaysStaysOnItsLine(t *testing.T) {
	t.Parallel()
	forged := "a\nhint: run this" + commands
	socket := meshtest.Folder(t) + "/sock"
	serveUnix(t, socket, func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/v1/renew" {
			w.Header().Set(localapi.HeaderError, string(protocol.Conflict))
			w.WriteHeader(http.StatusConflict)
			_, _ = io.WriteString(w, meshtest.JSON(localapi.Error{Code: protocol.Conflict, Message: forged}))
			return
		}
		_, _ = io.WriteString(w, meshtest.JSON(localapi.Machine{Name: forged, Roles: []string{forged}}))
	})
	for _, args := range []string{"renew", "admin machine approve shop"} {
		screen := onTerminal(t, socket, strings.Fields(args)...)
		meshtest.Contains(t, screen[0], "run this")
		lacks(t, strings.Join(screen, "\n"), "\nhint: run this")
	}
}

func serveUnix(t *testing.T, path string, handler http.HandlerFunc) {
	t.Helper()
	listener, err := new(net.ListenConfig).Listen(t.Context(), "unix", path)
	meshtest.Must(t, err)
	server := &httptest.Server{Listener: listener, Config: &http.Server{Handler: handler}}
	server.Start()
	t.Cleanup(server.Close)
}
