package demo

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/qmesh/qmesh/cmd/qmesh/internal/api"
	"github.com/qmesh/qmesh/protocol"
)

const (
	patience = 20 * time.Second
	poll     = 20 * time.Millisecond
)

// findProgram looks beside this program, and then on PATH.
func findProgram(name string) (string, error) {
	if self, err := os.Executable(); err == nil {
		if path, err := exec.LookPath(filepath.Join(filepath.Dir(self), name)); err == nil {
			return path, nil
		}
	}
	path, err := exec.LookPath(name)
	if err != nil {
		return "", protocol.Errorf(protocol.NotFound, "the demo needs %s, which is neither beside qmesh nor on PATH", name).
			WithHint("install its package, or run: go install github.com/qmesh/qmesh/cmd/%s@latest", name)
	}
	return path, nil
}

// daemon is a child process.
type daemon struct {
	*api.Client
	name    string
	log     string
	command *exec.Cmd
	exited  chan struct{}
}

// start runs a daemon that takes no settings but these, so none of a mesh that this host is in, and waits until it serves its socket.
func (d *demo) start(ctx context.Context, name, program, config string, settings ...string) (*daemon, error) {
	child := &daemon{Client: api.New(d.socket(name)), name: name, log: filepath.Join(d.folder, name+".log"), exited: make(chan struct{})}
	log, err := os.Create(child.log)
	if err != nil {
		return nil, err
	}
	defer log.Close()
	child.command = exec.CommandContext(context.WithoutCancel(ctx), program, "--config", config)
	child.command.Stdout, child.command.Stderr = log, log
	child.command.Env = append(slices.DeleteFunc(os.Environ(), func(variable string) bool {
		return strings.HasPrefix(variable, "QMESH_") || strings.HasPrefix(variable, "NOTIFY_SOCKET=")
	}), settings...)
	// Its own group keeps Ctrl-C from it, so that the demo stops it in order. The signal covers a demo that is killed.
	child.command.SysProcAttr = &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGKILL}
	if err := child.command.Start(); err != nil {
		return nil, err
	}
	go func() {
		defer close(child.exited)
		_ = child.command.Wait() // its log says why
	}()
	d.daemons = append(d.daemons, child)
	return child, child.await(ctx, "serve its socket", func() bool {
		conn, err := child.Dial(ctx)
		return err == nil && conn.Close() == nil
	})
}

func (child *daemon) await(ctx context.Context, what string, holds func() bool) error {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	for !holds() {
		select {
		case <-time.After(poll):
			continue
		case <-ctx.Done():
		case <-child.exited:
		}
		log, err := os.ReadFile(child.log)
		return errors.Join(fmt.Errorf("%s did not %s; its log:\n%s", child.name, what, log), err)
	}
	return nil
}

// stop kills, since the demo's state is about to be deleted.
func (child *daemon) stop() {
	_ = child.command.Process.Kill()
	<-child.exited
}
