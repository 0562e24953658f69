// Package cli tests the qmesh command as a user meets it: each script in testdata runs the real binaries.
package cli

import (
	"bytes"
	"context"
	"crypto/tls"
	"io"
	"log"
	"net/http"
	"net/http/cookiejar"
	"net/http/httptest"
	"net/url"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/rogpeppe/go-internal/testscript"

	"github.com/qmesh/qmesh/cmd/internal/meshtest"
)

func TestMain(m *testing.M) { meshtest.Main(m) }

func TestScripts(t *testing.T) {
	t.Parallel()
	bin := filepath.Dir(meshtest.Binary(t, "qmesh"))
	website := httptest.NewUnstartedServer(http.NotFoundHandler())
	website.Config.ErrorLog = log.New(io.Discard, "", 0)
	website.StartTLS()
	t.Cleanup(website.Close)
	testscript.Run(t, testscript.Params{
		Dir: "testdata",
		Setup: func(env *testscript.Env) error {
			run := meshtest.Folder(t)
			env.Setenv("BIN", bin)
			env.Setenv("PATH", bin+string(os.PathListSeparator)+env.Getenv("PATH"))
			env.Setenv("RUN", run)
			env.Setenv("QMESH_SOCKET", run+"/broker.sock")
			env.Setenv("QMESH_BROKER_ADMIN_SOCKET", run+"/broker.sock")
			env.Setenv("QMESH_BROKER_STATE_DIR", run+"/broker")
			env.Setenv("QMESH_BROKER_LISTEN", "127.0.0.1:0")
			env.Setenv("QMESH_BROKER_HOSTNAME", "127.0.0.1")
			env.Setenv("QMESH_OPERATOR_FILE", run+"/operator.json")
			env.Setenv("ADDRESS", meshtest.FreeAddress(t))
			env.Setenv("WEBSITE", website.Listener.Addr().String())
			env.Setenv("APP", meshtest.App(t, meshtest.Echo))
			return nil
		},
		Cmds: map[string]func(*testscript.TestScript, bool, []string){"exits": exits, "until": until, "machine": machine, "capture": capture, "browse": browse},
	})
}

// exits STATUS COMMAND... runs a command that must end with this status.
func exits(ts *testscript.TestScript, _ bool, args []string) {
	if err := ts.Exec(args[1], args[2:]...); err == nil || err.Error() != "exit status "+args[0] {
		ts.Fatalf("got %v, want exit status %s", err, args[0])
	}
}

// until PATTERN COMMAND... repeats a command until its output matches.
func until(ts *testscript.TestScript, _ bool, args []string) {
	pattern := regexp.MustCompile("(?m)" + args[0])
	for end := time.Now().Add(meshtest.Patience); time.Now().Before(end); time.Sleep(20 * time.Millisecond) {
		_ = ts.Exec(args[1], args[2:]...) // the output decides
		if pattern.MatchString(ts.ReadFile("stdout") + ts.ReadFile("stderr")) {
			return
		}
	}
	ts.Fatalf("%s never printed %s", strings.Join(args[1:], " "), pattern)
}

// capture VARIABLE PATTERN keeps the first match in the last command's output.
func capture(ts *testscript.TestScript, _ bool, args []string) {
	match := regexp.MustCompile(args[1]).FindString(ts.ReadFile("stdout") + ts.ReadFile("stderr"))
	if match == "" {
		ts.Fatalf("nothing matches %s", args[1])
	}
	ts.Setenv(args[0], match)
}

// browse NAME PASSWORD LINK DECISION signs in to the console, and decides on the code in a link.
func browse(ts *testscript.TestScript, _ bool, args []string) {
	link, err := url.Parse(args[2])
	ts.Check(err)
	jar, err := cookiejar.New(nil)
	ts.Check(err)
	transport := &http.Transport{DisableKeepAlives: true, TLSClientConfig: &tls.Config{InsecureSkipVerify: true}} //nolint:gosec // the script's own broker
	client := http.Client{Jar: jar, Transport: transport, Timeout: meshtest.Patience}
	form := url.Values{"name": {args[0]}, "password": {args[1]}, "user_code": link.Query()["user_code"], "decision": {args[3]}}
	for _, step := range [][2]string{{"GET", link.RequestURI()}, {"POST", "/login"}, {"POST", link.Path}} {
		for _, cookie := range jar.Cookies(link) {
			if strings.HasSuffix(cookie.Name, "csrf") {
				form.Set("csrf_token", cookie.Value)
			}
		}
		req, err := http.NewRequestWithContext(context.Background(), step[0], "https://"+link.Host+step[1], strings.NewReader(form.Encode()))
		ts.Check(err)
		req.Header.Set("Content-Type", "application/x-www-form-urlencoded")
		resp, err := client.Do(req)
		ts.Check(err)
		if ts.Check(resp.Body.Close()); resp.StatusCode != http.StatusOK {
			ts.Fatalf("%s: %s", step, resp.Status)
		}
	}
}

// machine NAME makes the next sidecar and the next commands those of this machine.
func machine(ts *testscript.TestScript, _ bool, args []string) {
	base := filepath.Join(ts.Getenv("RUN"), args[0])
	ts.Setenv("QMESH_SIDECAR_NAME", args[0])
	ts.Setenv("QMESH_SIDECAR_STATE_DIR", base)
	ts.Setenv("QMESH_SIDECAR_SOCKET", base+".sock")
	ts.Setenv("QMESH_SOCKET", base+".sock")
}

func TestEveryCommandHasHelpWithAnExample(t *testing.T) {
	t.Parallel()
	listed := regexp.MustCompile(`(?m)^  ([a-z-]+) `)
	var visit func(path []string)
	visit = func(path []string) {
		help := meshtest.Run(t, "", "qmesh", append(path, "--help")...)
		meshtest.Equal(t, "the exit status", help.Status, 0)
		_, commands, isGroup := bytes.Cut([]byte(help.Stdout), []byte("Available Commands:"))
		if !isGroup {
			meshtest.Contains(t, help.Stdout, "Examples:", "qmesh "+strings.Join(path, " "))
		}
		commands, _, _ = bytes.Cut(commands, []byte("\n\n"))
		for _, match := range listed.FindAllSubmatch(commands, -1) {
			if name := string(match[1]); name != "help" && name != "completion" {
				visit(append(path, name))
			}
		}
	}
	visit(nil)
}
