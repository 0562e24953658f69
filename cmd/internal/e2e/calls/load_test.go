package calls

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"os"
	"runtime"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/qmesh/qmesh/broker"
	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/sidecar"
)

// holdings is what the process has allocated. A stream that is left shows in its objects.
type holdings struct{ goroutines, descriptors, objects int }

func held(t *testing.T) holdings {
	descriptors, err := os.ReadDir("/proc/self/fd")
	meshtest.Must(t, err)
	runtime.GC()
	var memory runtime.MemStats
	runtime.ReadMemStats(&memory)
	return holdings{runtime.NumGoroutine(), len(descriptors), int(memory.HeapObjects)}
}

// It counts what the whole process holds, so it runs alone. Each call crosses both transports.
func TestTenThousandCallsLeaveNothing(t *testing.T) {
	const calls, streamed = 10_000, 2_000
	mesh := meshtest.New(t, func(c *broker.Config) {
		c.Roles = []broker.Role{{Name: "both", Submit: []string{"print"}, Provide: []string{"print"}}}
	})
	var hangUps sync.Map
	app := meshtest.App(t, func(w http.ResponseWriter, r *http.Request) {
		hangUp, ok := hangUps.LoadAndDelete(r.URL.Path)
		if !ok {
			meshtest.Echo(w, r)
			return
		}
		if _, _ = io.Copy(io.Discard, r.Body); r.URL.RawQuery == "midway" {
			_ = http.NewResponseController(w).Flush()
		}
		hangUp.(context.CancelFunc)()
		<-r.Context().Done()
	})
	names := []string{"quic", "tcp"}
	var machines []*meshtest.Machine
	for _, name := range names {
		machine := mesh.Join(name, []string{"both"}, func(c *sidecar.Config) { c.Transport = name })
		machine.Offer("front", "printer", "print", app)
		machine.CloseIdle()
		machines = append(machines, machine)
	}
	call := func(i int) error {
		from, to, kind := machines[i%2], "/v1/to/"+names[1-i%2], i/2%10
		ctx, cancel := context.WithTimeout(t.Context(), meshtest.Patience)
		defer cancel()
		var body io.Reader = strings.NewReader("hello")
		if i/20%(calls/streamed) == 0 {
			body = io.MultiReader(body) // of unknown length, so it takes a stream
		}
		target, want := to+"/print", http.StatusOK
		switch kind {
		case 0, 1:
			hangUps.Store(fmt.Sprint("/", i), cancel)
			target, want = fmt.Sprint(target, "/", i, []string{"", "?midway"}[kind]), 0
		case 2, 3:
			target, want = to+"/erase", http.StatusForbidden
		}
		resp, err := from.Open(ctx, http.MethodPost, target, body)
		if err == nil {
			_, err = io.Copy(io.Discard, resp.Body)
			_ = resp.Body.Close()
		}
		if want == 0 && ctx.Err() == context.Canceled || err == nil && resp.StatusCode == want {
			return nil
		}
		return fmt.Errorf("%s: got %+v, error %w", target, resp, err)
	}
	before := held(t)
	var callers errgroup.Group
	callers.SetLimit(32)
	for i := range calls {
		callers.Go(func() error { return call(i) })
	}
	meshtest.Must(t, callers.Wait())
	var after holdings
	defer func() { t.Logf("before: %+v, after: %+v", before, after) }()
	meshtest.Until(t, "all is released", func() bool {
		machines[0].CloseIdle()
		machines[1].CloseIdle()
		after = held(t)
		return after.goroutines <= before.goroutines && after.descriptors <= before.descriptors && after.objects < before.objects+2*streamed
	})
}

func TestAnAppThatStopsReadingHoldsUpNobodyElse(t *testing.T) {
	t.Parallel()
	onBothTransports(t, func(t *testing.T, transport func(*sidecar.Config)) {
		const stalled, keepalive = 4, 500 * time.Millisecond
		var blocked atomic.Int32
		mesh := meshtest.New(t, func(c *broker.Config) { c.Keepalive = protocol.Duration(keepalive) })
		office, shop := mesh.Pair(func(w http.ResponseWriter, r *http.Request) {
			if r.Method == http.MethodPost {
				meshtest.Echo(w, r)
				return
			}
			// A write that outlasts several heartbeats shows that every buffer on the way is full.
			stuck := time.AfterFunc(4*keepalive, func() { blocked.Add(1) })
			defer stuck.Stop()
			for piece := make([]byte, 64<<10); ; stuck.Reset(4 * keepalive) {
				if _, err := w.Write(piece); err != nil {
					return
				}
			}
		}, transport, func(c *sidecar.Config) { c.Keepalive = protocol.Duration(keepalive) })
		var readers []*wire
		for range stalled {
			readers = append(readers, newWire(t, office.Dial()).send("GET /v1/to/@printer/print HTTP/1.1\r\n\r\n"))
		}
		meshtest.Until(t, "the handlers are held back", func() bool { return blocked.Load() >= stalled })
		for _, size := range []int{1, 1 << 20} {
			meshtest.Equal(t, "the answer's size", len(office.Call("@printer/print", noise(size)).OK().Body), size)
		}
		for _, machine := range []*meshtest.Machine{office, shop} {
			old := machine.Status().Fingerprint
			renewed := meshtest.Decode[localapi.Status](machine.Do(http.MethodPost, "/v1/renew", ""))
			meshtest.Equal(t, "the certificate is new", renewed.Fingerprint != old, true)
		}
		_, err := io.CopyN(io.Discard, readers[0].in, 24<<20) // more than the buffers hold, so the link has lasted
		meshtest.Must(t, err)
	})
}
