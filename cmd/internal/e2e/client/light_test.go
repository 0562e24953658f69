package client_test

import (
	"context"
	"fmt"
	"strings"
	"sync"
	"testing"

	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/localapi"
)

func metric(t *testing.T, daemon *meshtest.Process, name string) (value int) {
	t.Helper()
	_, rest, _ := strings.Cut(meshtest.Scrape(t, daemon.Metrics), "\n"+name+" ")
	_, err := fmt.Sscan(rest, &value)
	meshtest.Must(t, err)
	return value
}

func TestSmallCallsWaitWithNoGoroutineAndLeaveNothing(t *testing.T) {
	t.Parallel()
	const calls = 400
	broker := meshtest.NewBroker(t, "").Start()
	office, shop := broker.Join("office", ""), broker.Join("shop", "")
	caller := clientOf(t, office.Path)
	var app, callers sync.WaitGroup
	defer app.Wait()
	serving, stop := context.WithCancel(t.Context())
	defer stop()
	arrived, release := make(chan bool, calls), make(chan bool)
	app.Go(func() {
		_ = clientOf(t, shop.Path).Handle(serving, printer("front"), func(ctx context.Context, req *localapi.Request) (*localapi.Response, error) {
			if len(req.Body) > 0 {
				arrived <- true
				select {
				case <-release:
				case <-ctx.Done():
				}
			}
			return echo(ctx, req)
		})
	})
	meshtest.Until(t, "the device answers", func() bool {
		_, err := caller.Call(t.Context(), job("front", ""))
		return err == nil
	})

	goroutines := func() int {
		return metric(t, office, "go_goroutines") + metric(t, broker, "go_goroutines") + metric(t, shop, "go_goroutines")
	}
	before := goroutines()
	leaving, leave := context.WithCancel(t.Context())
	defer leave()
	for i := range calls {
		ctx, body := []context.Context{t.Context(), leaving}[i%2], fmt.Sprint(i)
		callers.Go(func() {
			if resp, err := caller.Call(ctx, job("front", body)); i%2 == 0 && (err != nil || string(resp.Body) != body) {
				t.Errorf("call %d got another answer, or %v", i, err)
			}
		})
		meshtest.Receive(t, "a request", arrived) // one by one, since a call that must first ask for its route has a goroutine
	}
	if more := goroutines() - before; more > calls/4 {
		t.Errorf("the daemons have %d goroutines more while %d calls wait", more, calls)
	}
	inFlight := func(want int) func() bool {
		return func() bool {
			return metric(t, office, `qmesh_sidecar_calls_in_flight{direction="made"}`) == want && metric(t, shop, `qmesh_sidecar_calls_in_flight{direction="handled"}`) == want
		}
	}
	leave()
	meshtest.Until(t, "the calls that were left end", inFlight(calls/2))
	close(release)
	callers.Wait()
	meshtest.Until(t, "all calls end", inFlight(0))
}
