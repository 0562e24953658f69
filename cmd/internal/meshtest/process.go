package meshtest

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"go.uber.org/goleak"
	"golang.org/x/sys/unix"

	"github.com/qmesh/qmesh/localapi"
)

var binaries struct {
	once   sync.Once
	folder string
	err    error
}

// Main is the TestMain of a package that uses this one. It fails the tests if they leave a goroutine behind.
func Main(m *testing.M) {
	_ = os.Setenv("QUIC_GO_DISABLE_RECEIVE_BUFFER_WARNING", "true")
	goleak.VerifyTestMain(m, goleak.Cleanup(func(status int) {
		_ = os.RemoveAll(binaries.folder)
		os.Exit(status)
	}))
}

// Binary returns the path of qmesh, qmesh-sidecar or qmesh-broker. All three are built at the first call.
func Binary(t testing.TB, name string) string {
	t.Helper()
	binaries.once.Do(func() {
		if binaries.folder, binaries.err = os.MkdirTemp("", "qmesh-bin"); binaries.err != nil { //nolint:usetesting // it outlives the test
			return
		}
		const cmd = "github.com/qmesh/qmesh/cmd/"
		build := exec.CommandContext(context.Background(), "go", "build", "-ldflags=-s -w", "-o", binaries.folder,
			cmd+"qmesh", cmd+"qmesh-sidecar", cmd+"qmesh-broker")
		if output, err := build.CombinedOutput(); err != nil {
			binaries.err = fmt.Errorf("%w: %s", err, output)
		}
		binaries.err = errors.Join(binaries.err, os.Chmod(binaries.folder, 0o755))
	})
	Must(t, binaries.err)
	return filepath.Join(binaries.folder, name)
}

// Process is a daemon's real binary, which is killed with the test.
type Process struct {
	*Socket
	Folder  string   // holds config.yaml and state/
	Address string   // where a broker listens
	Metrics string   // where it serves them
	Env     []string // added at the next Start
	Wrapper []string // a command that runs the binary, such as "ip netns exec NAME"
	Log     *Log

	program, base string
	command       *exec.Cmd
	exited        chan struct{}
}

func newProcess(t testing.TB, name, program, socketKey string) *Process {
	t.Helper()
	folder := Folder(t)
	p := &Process{Socket: NewSocket(t, filepath.Join(folder, "api.sock")), Folder: folder, Log: NewLog(t, name), program: Binary(t, program)}
	p.Metrics = FreeAddress(t)
	p.base = fmt.Sprintf("state_dir: %s/state\n%s: %s\nmetrics_listen: %s\n", folder, socketKey, p.Path, p.Metrics)
	t.Cleanup(p.Kill)
	return p
}

// NewBroker returns a broker that is not started, with Token and these further lines of YAML.
func NewBroker(t testing.TB, yaml string) *Process {
	t.Helper()
	p := newProcess(t, "broker", "qmesh-broker", "admin_socket")
	p.Address = FreeAddress(t)
	p.base += fmt.Sprintf("listen: %[1]s\nhostname: %[1]s\nprovision_tokens: [%s]\n", p.Address, Token)
	p.Configure(yaml)
	return p
}

// NewSidecar returns a sidecar that is not started, set up to enrol with the broker at an address.
func NewSidecar(t testing.TB, name, broker, yaml string) *Process {
	t.Helper()
	p := newProcess(t, name, "qmesh-sidecar", "socket")
	p.base += fmt.Sprintf("name: %s\nbroker: %q\nprovision_token: %s\n", name, broker, Token)
	p.Configure(yaml)
	return p
}

// Join starts a sidecar for this broker, and approves it.
func (p *Process) Join(name, yaml string, roles ...string) *Process {
	p.T.Helper()
	s := NewSidecar(p.T, name, p.Address, yaml).Start()
	s.Reaches(localapi.Pending)
	p.Approve(name, roles...)
	s.Reaches(localapi.Connected)
	return s
}

// ConfigFile returns the path of the daemon's config.
func (p *Process) ConfigFile() string { return filepath.Join(p.Folder, "config.yaml") }

// Configure writes the config again, with other further lines.
func (p *Process) Configure(yaml string) {
	p.T.Helper()
	Must(p.T, os.WriteFile(p.ConfigFile(), []byte(p.base+yaml+"\n"), 0o600))
}

// Spawn runs the binary, and does not wait for it.
func (p *Process) Spawn() {
	p.T.Helper()
	argv := append(append([]string{}, p.Wrapper...), p.program, "--config", p.ConfigFile())
	command, exited := exec.CommandContext(context.Background(), argv[0], argv[1:]...), make(chan struct{})
	command.Env, command.Stdout, command.Stderr = append(os.Environ(), p.Env...), p.Log, p.Log
	Must(p.T, command.Start())
	p.command, p.exited = command, exited
	go func() {
		defer close(exited)
		_ = command.Wait() // Wait gives the status
	}()
}

// Start runs the binary, and waits until it serves its socket.
func (p *Process) Start() *Process {
	p.T.Helper()
	p.Spawn()
	Until(p.T, "the daemon serves its socket", func() bool { return p.Do(http.MethodGet, "/v1/health", "").Err == nil })
	return p
}

// PID returns the ID of the process that was last started.
func (p *Process) PID() int { return p.command.Process.Pid }

// Signal sends a signal. After SIGSTOP it waits until every thread has stopped, since each does so in its own time.
func (p *Process) Signal(signal syscall.Signal) {
	p.T.Helper()
	Must(p.T, p.command.Process.Signal(signal))
	if signal == syscall.SIGSTOP {
		Until(p.T, "the process stops", p.stopped)
	}
}

func (p *Process) stopped() bool {
	threads, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/status", p.PID())) // the pattern is sound
	return !slices.ContainsFunc(threads, func(path string) bool {
		status, err := os.ReadFile(path)
		return err == nil && !strings.Contains(string(status), "\nState:\tT")
	})
}

// Wait returns the exit status.
func (p *Process) Wait() int {
	p.T.Helper()
	Receive(p.T, "the daemon exits", p.exited)
	p.CloseIdle()
	return p.command.ProcessState.ExitCode()
}

// Kill ends the process as a power cut would.
func (p *Process) Kill() {
	if p.command != nil {
		_ = p.command.Process.Kill() // it may have ended
		p.Wait()
	}
}

// Result is how a program ended.
type Result struct {
	Status         int
	Stdout, Stderr string
}

// Run runs one of the three programs to its end.
func Run(t testing.TB, stdin, program string, args ...string) Result {
	t.Helper()
	path := Binary(t, program)
	ctx, cancel := context.WithTimeout(t.Context(), 2*Patience)
	defer cancel()
	var stdout, stderr strings.Builder
	command := exec.CommandContext(ctx, path, args...)
	command.Stdin, command.Stdout, command.Stderr = strings.NewReader(stdin), &stdout, &stderr
	if err := command.Run(); command.ProcessState == nil {
		t.Fatal(err)
	}
	return Result{command.ProcessState.ExitCode(), stdout.String(), stderr.String()}
}

// CLI runs qmesh on this socket.
func (s *Socket) CLI(args ...string) Result {
	s.T.Helper()
	return Run(s.T, "", "qmesh", append([]string{"--socket", s.Path}, args...)...)
}

// ProcessorTime reads the clocks of processes (clock_getcpuclockid(3)), since /proc counts only hundredths of a second.
func ProcessorTime(t testing.TB, daemons ...*Process) (sum time.Duration) {
	t.Helper()
	const scheduled = 2 // CPUCLOCK_SCHED
	for _, p := range daemons {
		var used unix.Timespec
		Must(t, unix.ClockGettime(int32(^p.PID()<<3|scheduled), &used))
		sum += time.Duration(used.Nano())
	}
	return sum
}
