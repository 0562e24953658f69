// Package demo shows a whole mesh at work on one host, with the real daemons.
package demo

import (
	"context"
	"crypto/rand"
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

	"github.com/qmesh/qmesh/cmd/qmesh/internal/api"
	"github.com/qmesh/qmesh/localapi"
)

// longestFolder leaves room for the sockets' names within what a Unix socket's path may have.
const longestFolder = 70

type demo struct {
	out     io.Writer
	folder  string
	daemons []*daemon

	broker, office, shop *daemon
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
	d, parent := &demo{out: out}, os.TempDir()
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
		func() error { return d.provision(ctx) },
		func() error { return d.letIn(ctx) },
		func() error { return d.call(ctx, app) },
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

func (d *demo) startDaemons(ctx context.Context, broker, sidecar string) (err error) {
	d.say("1. Start a broker, and sidecars for two machines: office and shop-1.")
	d.broker, err = d.start(ctx, "broker", broker, "QMESH_BROKER_LISTEN=127.0.0.1:0", "QMESH_BROKER_HOSTNAME=127.0.0.1",
		"QMESH_BROKER_STATE_DIR="+filepath.Join(d.folder, "broker"), "QMESH_BROKER_ADMIN_SOCKET="+d.socket("broker"))
	machine := func(name string) (child *daemon) {
		if err == nil {
			child, err = d.start(ctx, name, sidecar, "QMESH_SIDECAR_NAME="+name,
				"QMESH_SIDECAR_STATE_DIR="+filepath.Join(d.folder, name), "QMESH_SIDECAR_SOCKET="+d.socket(name))
		}
		return child
	}
	d.office, d.shop = machine("office"), machine("shop-1")
	return err
}

func (d *demo) provision(ctx context.Context) error {
	d.say("2. Provision both with a join link. Each gets a certificate, and nothing else.")
	d.say("     broker$ qmesh admin token create")
	token, err := api.Send[localapi.ProvisionToken](ctx, d.broker.Client, http.MethodPost, "/v1/admin/provision-tokens", &api.None{})
	if err != nil {
		return err
	}
	for _, machine := range []*daemon{d.office, d.shop} {
		d.say("     %s$ qmesh up JOIN-LINK", machine.name)
		if _, err := api.Send[localapi.Status](ctx, machine.Client, http.MethodPost, "/v1/up", &localapi.Up{Join: token.Join}); err != nil {
			return err
		}
		if err := d.reaches(ctx, machine, localapi.Pending); err != nil {
			return err
		}
	}
	return nil
}

func (d *demo) letIn(ctx context.Context) error {
	d.say("3. Make office the first admin, with a single-use auth token.")
	d.say("     broker$ qmesh admin auth-token\n     office$ qmesh self-authorize TOKEN")
	token, err := api.Send[localapi.AuthToken](ctx, d.broker.Client, http.MethodPost, "/v1/admin/auth-tokens", &api.None{})
	if err != nil {
		return err
	}
	claim := localapi.SelfAuthorize{Token: token.Token}
	if _, err := api.Send[localapi.Status](ctx, d.office.Client, http.MethodPost, "/v1/self-authorize", &claim); err != nil {
		return err
	}
	if err := d.reaches(ctx, d.office, localapi.Connected); err != nil {
		return err
	}
	d.say("4. Approve shop-1 from office.\n     office$ qmesh admin machine approve shop-1")
	if _, err := api.Send[localapi.Machine](ctx, d.office.Client, http.MethodPost, "/v1/admin/machines/shop-1/approve", &api.None{}); err != nil {
		return err
	}
	return d.reaches(ctx, d.shop, localapi.Connected)
}

func (d *demo) reaches(ctx context.Context, machine *daemon, state localapi.State) error {
	var status localapi.Status
	err := machine.await(ctx, "become "+string(state), func() bool {
		status, _ = api.Get[localapi.Status](ctx, machine.Client, "/v1/status") // an error is not the state
		return status.State == state
	})
	if err == nil {
		d.say("       %s is %s, over %s", status.Name, status.State, strings.ToUpper(status.Transport))
	}
	return err
}

func (d *demo) call(ctx context.Context, app string) error {
	d.say("5. Offer a plain HTTP app on shop-1 as a printer, and call it from office.")
	d.say("     shop-1$ qmesh device add front --type printer --handle print=%s", app)
	device := localapi.Device{Type: "printer", Handlers: []localapi.Handler{{Message: "print", URL: app}}}
	if _, err := api.Send[localapi.Device](ctx, d.shop.Client, http.MethodPut, "/v1/devices/front", &device); err != nil {
		return err
	}
	d.say("     office$ qmesh call @printer print -d hello")
	req, err := api.NewRequest(ctx, http.MethodPost, "/v1/to/@printer/print", strings.NewReader("hello"))
	if err != nil {
		return err
	}
	resp, err := d.office.Do(req)
	if err != nil {
		return err
	}
	defer resp.Body.Close()
	answer, err := io.ReadAll(resp.Body)
	d.say("       %s", strings.TrimSpace(string(answer)))
	return err
}

func (d *demo) openConsole(ctx context.Context) error {
	account := localapi.BreakGlass{Password: strings.ToLower(rand.Text()[:16])}
	if _, err := api.Send[localapi.Operator](ctx, d.broker.Client, http.MethodPut, "/v1/admin/break-glass/demo", &account); err != nil {
		return err
	}
	status, err := api.Get[localapi.Status](ctx, d.office.Client, "/v1/status")
	d.say("6. Open the console. Its certificate is the mesh's own, so the browser warns.")
	d.say("     https://%s    name: demo    password: %s", status.Broker, account.Password)
	return err
}

func (d *demo) suggest() {
	self, err := os.Executable()
	if err != nil {
		self = "qmesh"
	}
	d.say(`
The mesh is up. In another terminal, try:

  curl --unix-socket %[1]s -d 'a label' http://qmesh/v1/to/@printer/print
  curl --unix-socket %[1]s -i 'http://qmesh/v1/to/shop-1:front/print/7?copies=2'
  curl --unix-socket %[1]s http://qmesh/v1/status
  %[2]s --socket %[1]s admin machine list

Ctrl-C stops it, and deletes all that it made.`, d.office.Socket, self)
}

// startApp serves an app that knows nothing of the mesh, and returns its URL.
func startApp(ctx context.Context) (url string, stop func(), err error) {
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", "127.0.0.1:0")
	if err != nil {
		return "", nil, err
	}
	server := &http.Server{ReadHeaderTimeout: patience, Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		size, _ := io.Copy(io.Discard, r.Body) // a cut body shows in the count
		w.Header().Set("Content-Type", "text/plain; charset=utf-8")
		_, _ = fmt.Fprintf(w, "printed %d bytes for %s (%s %s)\n", size, r.Header.Get(localapi.HeaderFrom), r.Method, r.RequestURI)
	})}
	var serving sync.WaitGroup
	serving.Go(func() { _ = server.Serve(listener) }) // it ends with ErrServerClosed
	return "http://" + listener.Addr().String() + "/jobs", func() { _ = server.Close(); serving.Wait() }, nil
}
