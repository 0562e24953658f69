package main

import (
	"context"
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"time"
)

// lab is the folder and the processes of one benchmark. Everything in it listens on loopback, or in its own network.
type lab struct {
	options
	ctx       context.Context
	folder    string
	processes []*process
	network   network
}

type process struct {
	name string
	*exec.Cmd
}

func newLab(ctx context.Context, o options) (*lab, error) {
	folder, err := os.MkdirTemp("/tmp", "qmesh-bench") // short enough for sockets
	return &lab{options: o, ctx: ctx, folder: folder}, err
}

func (l *lab) path(name string) string { return filepath.Join(l.folder, name) }

func (l *lab) start(name, program string, args ...string) (*process, error) {
	log, err := os.OpenFile(l.path(name+".log"), os.O_CREATE|os.O_APPEND|os.O_WRONLY, 0o600)
	if err != nil {
		return nil, err
	}
	defer log.Close()
	p := &process{name, exec.CommandContext(l.ctx, program, args...)}
	p.Stdout, p.Stderr, p.SysProcAttr = log, log, &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	if err := p.Start(); err != nil {
		return nil, err
	}
	l.processes = append(l.processes, p)
	return p, nil
}

// startRole runs this program again, in one of its roles.
func (l *lab) startRole(name, role string, args ...string) (*process, error) {
	self, err := os.Executable()
	if err != nil {
		return nil, err
	}
	return l.start(name, self, append([]string{role}, args...)...)
}

// startWithConfig passes the program a file with the text, behind the flag.
func (l *lab) startWithConfig(name, program, flag, config string) (*process, error) {
	if err := os.WriteFile(l.path(name), []byte(config), 0o600); err != nil {
		return nil, err
	}
	return l.start(name, program, flag, l.path(name))
}

// startIn is startWithConfig inside a namespace.
func (l *lab) startIn(where *namespace, name, program, flag, config string) (p *process, err error) {
	err = where.do(func() (err error) {
		p, err = l.startWithConfig(name, program, flag, config)
		return err
	})
	return p, err
}

func (l *lab) stopAll() {
	for _, p := range l.processes {
		p.kill()
	}
	l.processes = nil
}

func (l *lab) close() error {
	l.stopAll()
	l.network.remove()
	return os.RemoveAll(l.folder)
}

// await repeats try until it succeeds.
func (l *lab) await(what string, patience time.Duration, try func() error) error {
	for end := time.Now().Add(patience); ; time.Sleep(50 * time.Millisecond) {
		err := try()
		if err == nil {
			return nil
		}
		if time.Now().After(end) || l.ctx.Err() != nil {
			return fmt.Errorf("%s: %w", what, err)
		}
	}
}

// freePort returns one below those that the kernel hands out, and so not taken before its daemon starts.
func freePort() int {
	for {
		port := 10000 + rand.N(20000)
		if listener, err := net.Listen("tcp", loopback(port)); err == nil && listener.Close() == nil {
			return port
		}
	}
}

func loopback(port int) string { return "127.0.0.1:" + strconv.Itoa(port) }

func (p *process) kill() {
	_ = p.Process.Kill() // it may have ended
	_ = p.Wait()         // and killed, it always reports a failure
}

// processorTime is what all its threads have used.
func (p *process) processorTime() (used time.Duration) {
	threads, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/schedstat", p.Process.Pid)) // the pattern is sound
	for _, path := range threads {
		var nanoseconds int64
		if text, err := os.ReadFile(path); err == nil {
			_, _ = fmt.Sscan(string(text), &nanoseconds) // a thread that has just ended counts as nothing
		}
		used += time.Duration(nanoseconds)
	}
	return used
}

// resident is its memory in bytes.
func (p *process) resident() float64 {
	status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", p.Process.Pid)) // a process that has died shows as 0
	_, rest, _ := strings.Cut(string(status), "VmRSS:")
	var kibibytes float64
	_, _ = fmt.Sscan(rest, &kibibytes)
	return kibibytes * 1024
}
