// Package client_test uses the mesh as a programmer does: by the Go client, frames, the OpenAPI document and the recipes.
package client_test

import (
	"context"
	"errors"
	"net/http"
	"strings"
	"sync"
	"testing"

	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/localapi"
)

func TestMain(m *testing.M) { meshtest.Main(m) }

// pair is two machines, with a client on each.
type pair struct {
	t               *testing.T
	office, shop    *meshtest.Machine
	caller, handler *localapi.Client
}

func newPair(t *testing.T) pair {
	t.Helper()
	mesh := meshtest.New(t)
	return pairOn(t, mesh)
}

func pairOn(t *testing.T, mesh *meshtest.Mesh) pair {
	t.Helper()
	office, shop := mesh.Join("office", nil), mesh.Join("shop", nil)
	return pair{t, office, shop, clientOf(t, office.Path), clientOf(t, shop.Path)}
}

func clientOf(t *testing.T, socket string) *localapi.Client {
	t.Helper()
	client := &localapi.Client{Socket: socket}
	t.Cleanup(func() { meshtest.Must(t, client.Close()) })
	return client
}

func printer(name string) localapi.Device {
	return localapi.Device{Name: name, Type: "printer", Handlers: []localapi.Handler{{Message: "print"}}}
}

func job(device, body string) localapi.Request {
	return localapi.Request{Target: "shop:" + device, Message: "print", Body: []byte(body)}
}

func (p pair) handle(name string, handler localapi.HandlerFunc) (stop func()) {
	return p.offer(name, func(ctx context.Context) error { return p.handler.Handle(ctx, printer(name), handler) })
}

func (p pair) serve(name string, handler http.HandlerFunc) {
	p.offer(name, func(ctx context.Context) error { return p.handler.Serve(ctx, printer(name), handler) })
}

func (p pair) offer(name string, run func(context.Context) error) (stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan error, 1)
	go func() { done <- run(ctx) }()
	stop = sync.OnceFunc(func() {
		cancel()
		meshtest.Must(p.t, meshtest.Receive(p.t, "the end of the service", done))
	})
	p.t.Cleanup(stop)
	p.awaitDevice(name, true)
	return stop
}

func (p pair) awaitDevice(name string, present bool) {
	p.t.Helper()
	meshtest.Until(p.t, "the device "+name+" comes or goes", func() bool {
		list := p.office.Do("GET", "/v1/mesh/devices", "")
		return list.Succeeded() && strings.Contains(list.Body, `"`+name+`"`) == present
	})
}

func (p pair) call(req localapi.Request) *localapi.Response {
	p.t.Helper()
	resp, err := p.caller.Call(p.t.Context(), req)
	meshtest.Must(p.t, err)
	return resp
}

func echo(_ context.Context, req *localapi.Request) (*localapi.Response, error) {
	return &localapi.Response{Body: req.Body}, nil
}

func wantError(t *testing.T, got, want error) {
	t.Helper()
	if !errors.Is(got, want) {
		t.Errorf("got the error %v, want %v", got, want)
	}
}
