package devices

import (
	"context"
	"errors"
	"path/filepath"
	"testing"

	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/localapi/server"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/http1"
	"github.com/qmesh/qmesh/sidecar/internal/access"
	"github.com/qmesh/qmesh/sidecar/internal/apps"
	"github.com/qmesh/qmesh/sidecar/internal/state"
)

var root, till, guest = server.App{Privileged: true}, server.App{UID: 1001}, server.App{UID: 1002}

func want(t *testing.T, err, wanted error) {
	t.Helper()
	if !errors.Is(err, wanted) {
		t.Fatalf("got %v, want %v", err, wanted)
	}
}

func newTable(t *testing.T) *Table {
	file, err := state.Open(filepath.Join(t.TempDir(), "state", "db"))
	want(t, err, nil)
	t.Cleanup(func() { want(t, file.Close(), nil) })
	return restart(t, &Table{state: file})
}

func restart(t *testing.T, before *Table, configured ...localapi.Device) *Table {
	table := New(before.state, new(apps.OwnSockets), new(access.Rules))
	table.Changed = func(context.Context) bool { return true }
	want(t, table.Configure(configured), nil)
	t.Cleanup(table.Close)
	return table
}

func front(url string) localapi.Device {
	return localapi.Device{Name: "front", Type: "printer", Handlers: []localapi.Handler{{Message: "print", URL: url}}}
}

func put(t *testing.T, table *Table, app server.App, url string) error {
	_, err := table.Put(t.Context(), app, front(url))
	return err
}

// deliver returns once the request waits for an app to pull it.
func deliver(t *testing.T, table *Table) <-chan error {
	handler, err := table.Handler("front", "print")
	want(t, err, nil)
	done, pull := make(outcome, 1), new(Pull)
	handler.Offer(t.Context(), pull, "id", &http1.Request{Method: "GET"}, done)
	t.Cleanup(pull.Close)
	return done
}

// outcome is a Waiter that keeps only the error.
type outcome chan error

func (outcome) Reached()                              {}
func (outcome) Ack()                                  {}
func (o outcome) Settle(_ *http1.Response, err error) { o <- err }

func TestAnUnprivilegedAppRegistersOnlyLocalAddresses(t *testing.T) {
	t.Parallel()
	table := newTable(t)
	for _, url := range []string{"", "http://127.0.0.1:9000", "https://localhost", "tcp://[::1]:9100", "unix:///run/app.sock"} {
		want(t, put(t, table, till, url), nil)
	}
	for _, url := range []string{"http://192.0.2.1", "http://0.0.0.0:9000", "tcp://[2001:db8::1]:9100", "http://localhost.example", "http://127.0.0.1.example"} {
		want(t, put(t, table, till, url), protocol.NotAllowed)
	}
	want(t, put(t, table, root, "http://192.0.2.1"), nil)
}

func TestADeviceStaysItsOwnersOverARestart(t *testing.T) {
	t.Parallel()
	table := newTable(t)
	want(t, put(t, table, till, ""), nil)
	table = restart(t, table)
	done := deliver(t, table)

	want(t, put(t, table, guest, ""), protocol.NotAllowed)
	want(t, table.Delete(t.Context(), guest, "front"), protocol.NotAllowed)
	_, err := table.Next(t.Context(), guest, "front")
	want(t, err, protocol.NotAllowed)
	want(t, put(t, table, till, ""), nil) // an app that registers again as it starts loses no request
	pulled, err := table.Next(t.Context(), till, "front")
	want(t, err, nil)
	pulled.Handed(true, nil)
	want(t, table.Ack(guest, "id"), protocol.NotAllowed)
	want(t, table.Reply(guest, "id", &http1.Response{Status: 200}), protocol.NotAllowed)
	want(t, table.Reply(till, "id", &http1.Response{Status: 200}), nil)
	want(t, <-done, nil)

	want(t, put(t, table, root, "http://127.0.0.1/secret"), nil)
	want(t, table.Delete(t.Context(), till, "front"), protocol.NotAllowed)
	if url := table.List(till)[0].Handlers[0].URL; url != "hidden" {
		t.Fatalf("another user sees %s", url)
	}
}

func TestAConfiguredDeviceChangesOnlyWithTheConfig(t *testing.T) {
	t.Parallel()
	table := restart(t, newTable(t), front(""))
	want(t, put(t, table, root, ""), protocol.Conflict)
	want(t, table.Delete(t.Context(), root, "front"), protocol.Conflict)
	want(t, put(t, table, till, ""), protocol.NotAllowed)
	want(t, table.Configure(nil), nil)
	_, err := table.Handler("front", "print")
	want(t, err, protocol.DeviceNotFound)
}

func TestARequestThatNobodyCanPullAnyMoreIsRefusedAtOnce(t *testing.T) {
	t.Parallel()
	for name, change := range map[string]func(*testing.T, *Table) error{
		"deleted":     func(t *testing.T, table *Table) error { return table.Delete(t.Context(), till, "front") },
		"taken over":  func(t *testing.T, table *Table) error { return put(t, table, root, "") },
		"given a url": func(t *testing.T, table *Table) error { return put(t, table, till, "http://127.0.0.1:9000") },
	} {
		t.Run(name, func(t *testing.T) {
			table := newTable(t)
			want(t, put(t, table, till, ""), nil)
			done := deliver(t, table)
			want(t, change(t, table), nil)
			want(t, <-done, protocol.HandlerUnreachable)
		})
	}
}
