package cli

import (
	"context"
	"errors"
	"io"
	"net/http"
	"os"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/qmesh/qmesh/cmd/qmesh/internal/api"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
)

const (
	// farewell is how long a command has between SIGTERM and SIGKILL.
	farewell = 3 * time.Second
	// signalPause lets a signal land before a command sees its input end.
	signalPause = 250 * time.Millisecond
)

// commandServer answers each call by running a command.
type commandServer struct {
	*cli
	argv  []string
	slots chan struct{}
}

func (c *cli) serve() *cobra.Command {
	var device localapi.Device
	var messages []string
	var workers int
	var timeout string
	command := c.command("serve NAME COMMAND...", "Answer calls by running a command", `  qmesh serve front --type printer --message print -- lp -d zebra
  qmesh serve clock --type clock --message time -- date -u`,
		func(ctx context.Context, args []string) error {
			limit, err := protocol.ParseDuration(timeout)
			if err != nil {
				return misuse("--timeout: %v", err)
			}
			if workers < 1 || workers > protocol.MaxCallsOut {
				return misuse("--concurrency must be from 1 to %d", protocol.MaxCallsOut)
			}
			device.Name = args[0]
			for _, message := range words(messages) {
				device.Handlers = append(device.Handlers, localapi.Handler{Message: message, Timeout: limit})
			}
			return (&commandServer{cli: c, argv: args[1:], slots: make(chan struct{}, workers)}).run(ctx, device)
		})
	command.Use = "serve NAME --type TYPE --message MESSAGE -- COMMAND..."
	command.Long = `Offers a device, and runs the command for each call to it, until interrupted. The command gets the request's body on
standard input, and QMESH_FROM, QMESH_MESSAGE, QMESH_METHOD, QMESH_PATH and the like in its environment. What it prints
is the answer, with the status 200 if it exits 0, and else 500.`
	flags := command.Flags()
	flags.StringVar(&device.Type, "type", "", "the device's `TYPE`")
	flags.StringArrayVar(&messages, "message", nil, "a `MESSAGE` type to handle; may be repeated")
	flags.IntVar(&workers, "concurrency", 16, "how many commands may run at a time")
	flags.StringVar(&timeout, "timeout", "1h", "how long a command may take, as a `DURATION`")
	return required(command, "type", "message")
}

func (s *commandServer) run(ctx context.Context, device localapi.Device) error {
	if _, err := exec.LookPath(s.argv[0]); err != nil {
		return err
	}
	// The client would wait for a sidecar that is away, which at the start is more likely a mistake.
	sidecar := s.asApp()
	if _, err := api.Get[localapi.DeviceList](ctx, sidecar, "/v1/devices"); err != nil {
		return err
	}
	client := &localapi.Client{Socket: sidecar.Socket, Token: sidecar.Token}
	defer client.Close()
	var announcing sync.WaitGroup
	defer announcing.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	announcing.Go(func() { s.announce(ctx, sidecar, device.Name) })
	return client.Serve(ctx, device, s)
}

// announce says so once the sidecar has the device.
func (s *commandServer) announce(ctx context.Context, sidecar *api.Client, name string) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-time.After(statusPoll):
		}
		list, _ := api.Get[localapi.DeviceList](ctx, sidecar, "/v1/devices") // Serve reports what is wrong
		if slices.ContainsFunc(list.Devices, func(d localapi.Device) bool { return d.Name == name }) {
			s.say("The device %s takes calls, until Ctrl-C.", name)
			return
		}
	}
}

// ServeHTTP holds the output in a file, since the status is known only when the command has ended.
func (s *commandServer) ServeHTTP(w http.ResponseWriter, req *http.Request) {
	select {
	case s.slots <- struct{}{}:
		defer func() { <-s.slots }()
	case <-req.Context().Done():
		panic(http.ErrAbortHandler)
	}
	output, err := os.CreateTemp("", "qmesh-serve")
	if err == nil {
		defer output.Close()
		err = os.Remove(output.Name())
	}
	if err != nil {
		s.say("qmesh: %v", err)
		panic(http.ErrAbortHandler)
	}
	status := http.StatusOK
	if err := s.execute(req, output); req.Context().Err() != nil {
		panic(http.ErrAbortHandler)
	} else if err != nil {
		status = http.StatusInternalServerError
		s.say("qmesh: a call from %s: %s: %v", req.Header.Get(localapi.HeaderFrom), s.argv[0], err)
	}
	size, _ := output.Seek(0, io.SeekEnd) // a fault leaves the answer empty
	w.Header().Set("Content-Length", strconv.FormatInt(size, 10))
	w.WriteHeader(status)
	_, _ = io.Copy(w, io.NewSectionReader(output, 0, size)) // the caller has gone
}

func (s *commandServer) execute(req *http.Request, output *os.File) error {
	ctx, stop := context.WithCancel(req.Context())
	defer stop()
	command := exec.CommandContext(ctx, s.argv[0], s.argv[1:]...)
	command.Stdin, command.Stdout, command.Stderr = faultWatcher{req.Body, stop}, output, s.log
	command.SysProcAttr, command.WaitDelay = &syscall.SysProcAttr{Setpgid: true}, farewell
	command.Cancel = func() error { return syscall.Kill(-command.Process.Pid, syscall.SIGTERM) }
	command.Env = append(os.Environ(), "QMESH_METHOD="+req.Method, "QMESH_PATH="+req.RequestURI)
	// Each is set even if it is empty, so that the command never takes an inherited value for the caller's.
	for _, name := range []string{
		localapi.HeaderFrom, localapi.HeaderApp, localapi.HeaderRole, localapi.HeaderDevice, localapi.HeaderMessage, localapi.HeaderRequestID,
	} {
		command.Env = append(command.Env, strings.ToUpper(strings.ReplaceAll(name, "-", "_"))+"="+req.Header.Get(name))
	}
	return command.Run()
}

// faultWatcher stops the command if its input breaks off, so that it does not take a part for the whole.
type faultWatcher struct {
	io.Reader
	stop func()
}

func (w faultWatcher) Read(p []byte) (int, error) {
	n, err := w.Reader.Read(p)
	if err != nil && !errors.Is(err, io.EOF) {
		w.stop()
		time.Sleep(signalPause)
	}
	return n, err
}
