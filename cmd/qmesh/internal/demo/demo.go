// Package demo shows a whole mesh at work on one host, with the real daemons.
package demo

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"os/signal"
	"path/filepath"
	"runtime"
	"strings"
	"sync"
	"syscall"

	"github.com/qmesh/qmesh/localapi"
)

// longestFolder leaves room for the sockets' names within what a Unix socket's path may have.
const longestFolder = 70

type demo struct {
	out     io.Writer
	folder  string
	daemons []*daemon

	broker   *daemon
	address  string // the broker's
	machines []*machine
}

// Run tells the story on out. Unless once is set, it then keeps the mesh up until ctx ends. It leaves nothing behind.
func Run(ctx context.Context, out io.Writer, once bool) (err error) {
	runtime.LockOSThread() // the daemons die with the thread that started them
	defer runtime.UnlockOSThread()
	signal.Ignore(syscall.SIGPIPE) // a reader that leaves early must not skip the clean-up
	broker, noBroker := findProgram("qmesh-broker")
	sidecar, noSidecar := findProgram("qmesh-sidecar")
	if err := errors.Join(noBroker, noSidecar); err != nil {
		return err
	}
	d, parent := &demo{out: out, machines: cast()}, os.TempDir()
	if len(parent) > longestFolder {
		parent = "/tmp"
	}
	if d.folder, err = os.MkdirTemp(parent, "qmesh-demo"); err != nil {
		return err
	}
	defer func() {
		for _, child := range d.daemons {
			child.stop()
		}
		err = errors.Join(err, os.RemoveAll(d.folder))
	}()
	app, stopApp, err := startApp(ctx)
	if err != nil {
		return err
	}
	defer stopApp()
	for _, step := range []func() error{
		func() error { return d.startDaemons(ctx, broker, sidecar) },
		func() error { return d.enrol(ctx) },
		func() error { return d.offer(ctx, app) },
		func() error { return d.calls(ctx) },
	} {
		if err := step(); err != nil {
			return err
		}
	}
	if !once {
		if err := d.openConsole(ctx); err != nil {
			return err
		}
		d.suggest()
		<-ctx.Done()
	}
	return nil
}

func (d *demo) socket(name string) string { return filepath.Join(d.folder, name+".sock") }

func (d *demo) say(format string, args ...any) { _, _ = fmt.Fprintf(d.out, format+"\n", args...) }

// startApp serves an app that knows nothing of the mesh, and returns its URL. Each shop's printer has a path of its own.
func startApp(ctx context.Context) (url string, stop func(), err error) {
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", "127.0.0.1:0")
	if err != nil {
		return "", nil, err
	}
	server := &http.Server{ReadHeaderTimeout: patience, Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		shop, _, _ := strings.Cut(strings.TrimPrefix(r.URL.Path, "/"), "/")
		size, _ := io.Copy(io.Discard, r.Body) // a cut body shows in the count
		w.Header().Set("Content-Type", "text/plain; charset=utf-8")
		_, _ = fmt.Fprintf(w, "printed %d bytes for %s in %s (%s %s)\n", size, r.Header.Get(localapi.HeaderFrom), shop, r.Method, r.RequestURI)
	})}
	var serving sync.WaitGroup
	serving.Go(func() { _ = server.Serve(listener) }) // it ends with ErrServerClosed
	return "http://" + listener.Addr().String(), func() { _ = server.Close(); serving.Wait() }, nil
}
