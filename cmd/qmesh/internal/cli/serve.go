package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/sync/errgroup"

	"github.com/qmesh/qmesh/cmd/qmesh/internal/api"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
)

const (
	// ackPace is quick enough for any request_timeout in real use, and is also how soon a hang-up stops the command.
	ackPace    = 250 * time.Millisecond
	retryPause = time.Second
	// farewell is how long a command has between SIGTERM and SIGKILL, and the sidecar to remove the device.
	farewell = 3 * time.Second
)

// commandServer answers a device's calls by running a command for each.
type commandServer struct {
	*cli
	client *api.Client
	device localapi.Device
	argv   []string
}

func (c *cli) serve() *cobra.Command {
	s := commandServer{cli: c}
	var messages []string
	var workers int
	command := c.command("serve NAME COMMAND...", "Answer calls by running a command", `  qmesh serve front --type printer --message print -- lp -d zebra
  qmesh serve clock --type clock --message time -- date -u`,
		func(ctx context.Context, args []string) error {
			if workers < 1 || workers > protocol.MaxCallsOut {
				return misuse("--concurrency must be from 1 to %d", protocol.MaxCallsOut)
			}
			s.client, s.device.Name, s.argv = c.sidecar(), args[0], args[1:]
			for _, message := range words(messages) {
				s.device.Handlers = append(s.device.Handlers, localapi.Handler{Message: message})
			}
			return s.run(ctx, workers)
		})
	command.Use = "serve NAME --type TYPE --message MESSAGE -- COMMAND..."
	command.Long = `Adds a device, and runs the command for each call to it, until interrupted. The command gets the request's body on
standard input, and QMESH_FROM, QMESH_MESSAGE, QMESH_METHOD, QMESH_PATH and the like in its environment. What it prints
is the answer, with the status 200 if it exits 0, and else 500.`
	flags := command.Flags()
	flags.StringVar(&s.device.Type, "type", "", "the device's `TYPE`")
	flags.StringArrayVar(&messages, "message", nil, "a `MESSAGE` type to handle; may be repeated")
	flags.IntVar(&workers, "concurrency", 16, "how many commands may run at a time")
	return required(command, "type", "message")
}

func (s *commandServer) run(ctx context.Context, workers int) error {
	if _, err := exec.LookPath(s.argv[0]); err != nil {
		return err
	}
	list, err := api.Get[localapi.DeviceList](ctx, s.client, "/v1/devices")
	if err != nil {
		return err
	}
	for _, d := range list.Devices {
		if d.Name == s.device.Name && slices.ContainsFunc(d.Handlers, func(h localapi.Handler) bool { return h.URL != "" }) {
			return protocol.Errorf(protocol.Conflict, "the device %s exists, with handlers of its own", d.Name).WithHint("choose another name")
		}
	}
	if err := s.putDevice(ctx, s.client, s.device); err != nil {
		return err
	}
	g, working := errgroup.WithContext(ctx)
	for range workers {
		g.Go(func() error { return s.work(working) })
	}
	if err := g.Wait(); ctx.Err() == nil {
		return err
	}
	leaving, cancel := context.WithTimeout(context.WithoutCancel(ctx), farewell)
	defer cancel()
	if err := api.Delete(leaving, s.client, api.Path("/v1/devices/{}", s.device.Name)); err != nil {
		s.say("The device stays registered: %v", err)
	}
	return nil
}

// work outlasts a restart of the sidecar.
func (s *commandServer) work(ctx context.Context) error {
	for ctx.Err() == nil {
		err := s.takeOne(ctx)
		if errors.Is(err, protocol.DeviceNotFound) || errors.Is(err, protocol.NotAllowed) || errors.Is(err, protocol.InvalidRequest) {
			return err
		}
		if err != nil {
			select {
			case <-ctx.Done():
			case <-time.After(retryPause):
			}
		}
	}
	return nil
}

func (s *commandServer) takeOne(ctx context.Context) error {
	req, err := api.NewRequest(ctx, http.MethodGet, api.Path("/v1/devices/{}/next?wait=5m", s.device.Name), nil)
	if err != nil {
		return err
	}
	pulled, err := s.client.Do(req)
	if err != nil {
		return err
	}
	defer pulled.Body.Close()
	if pulled.StatusCode == http.StatusOK {
		if err := s.answer(ctx, pulled); err != nil && !errors.Is(err, protocol.RequestGone) {
			s.say("qmesh: a call from %s: %s", pulled.Header.Get(localapi.HeaderFrom), printable(err.Error()))
		}
	}
	return nil
}

// answer holds the output in a file, since the status is known only when the command has ended.
func (s *commandServer) answer(ctx context.Context, pulled *http.Response) error {
	route := api.Path("/v1/requests/{}", pulled.Header.Get(localapi.HeaderRequestID))
	output, err := os.CreateTemp("", "qmesh-serve")
	if err != nil {
		return err
	}
	defer output.Close()
	if err := os.Remove(output.Name()); err != nil {
		return err
	}
	status, failure := http.StatusOK, s.execute(ctx, route, pulled, output)
	if failure != nil {
		status = http.StatusInternalServerError
	}
	info, err := output.Stat()
	if err != nil {
		return err
	}
	req, err := api.NewRequest(context.WithoutCancel(ctx), http.MethodPost, route+"/reply", nil)
	if err != nil {
		return err
	}
	if req.ContentLength = info.Size(); req.ContentLength > 0 {
		req.Body = io.NopCloser(io.NewSectionReader(output, 0, info.Size()))
	}
	req.Header.Set(localapi.HeaderStatus, strconv.Itoa(status))
	resp, err := s.client.Do(req)
	if err != nil {
		return err
	}
	return errors.Join(failure, resp.Body.Close())
}

func (s *commandServer) execute(ctx context.Context, route string, pulled *http.Response, output *os.File) error {
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	command := exec.CommandContext(ctx, s.argv[0], s.argv[1:]...)
	// A command must not take a body that broke off for a whole one.
	command.Stdin, command.Stdout, command.Stderr = faultWatcher{pulled.Body, stop}, output, s.log
	command.SysProcAttr, command.WaitDelay = &syscall.SysProcAttr{Setpgid: true}, farewell
	command.Cancel = func() error { return syscall.Kill(-command.Process.Pid, syscall.SIGTERM) }
	command.Env = os.Environ()
	for name := range pulled.Header {
		if strings.HasPrefix(name, "Qmesh-") {
			command.Env = append(command.Env, strings.ToUpper(strings.ReplaceAll(name, "-", "_"))+"="+pulled.Header.Get(name))
		}
	}
	if err := command.Start(); err != nil {
		return err
	}
	ended := make(chan error, 1)
	go func() { ended <- command.Wait() }()
	for {
		select {
		case err := <-ended:
			if err != nil {
				return fmt.Errorf("%s: %w", s.argv[0], err)
			}
			return nil
		case <-time.After(ackPace):
			if _, err := api.Send[api.None](ctx, s.client, http.MethodPost, route+"/ack", (*api.None)(nil)); errors.Is(err, protocol.RequestGone) {
				stop()
			}
		}
	}
}

// faultWatcher stops the command at a fault, and gives the signal time to land before the input ends.
type faultWatcher struct {
	io.Reader
	stop func()
}

func (w faultWatcher) Read(p []byte) (int, error) {
	n, err := w.Reader.Read(p)
	if err != nil && !errors.Is(err, io.EOF) {
		w.stop()
		time.Sleep(ackPace)
	}
	return n, err
}
