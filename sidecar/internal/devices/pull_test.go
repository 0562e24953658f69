package devices

import (
	"context"
	"errors"
	"io"
	"math/rand/v2"
	"runtime"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/qmesh/qmesh/localapi/server"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/http1"
)

// fate is what has become of one request.
type fate struct {
	Pull
	seen, settled atomic.Int32
	done          chan error
}

func (*fate) Reached() {}
func (*fate) Ack()     {}

func (f *fate) Settle(_ *http1.Response, err error) {
	if f.settled.Add(1) == 1 {
		f.done <- err
	}
}

// Apps of both kinds come and go, put requests back, and answer, while callers leave and the device is removed.
func TestARequestIsSeenOnceAtMostAndSettledOnce(t *testing.T) {
	t.Parallel()
	const requests = 2000
	table := newTable(t)
	want(t, put(t, table, root, ""), nil)
	handler, err := table.Handler("front", "print")
	want(t, err, nil)
	fates := make([]fate, requests)
	var apps, callers sync.WaitGroup
	see := func(pulled *server.Pulled) {
		n, _ := strconv.Atoi(pulled.Target)
		fates[n].seen.Add(1)
	}
	answer := func(pulled *server.Pulled) { pulled.Reply(&http1.Response{Status: 200}) }
	for app := range uint64(4) {
		apps.Go(func() {
			for dice := rand.New(rand.NewPCG(app, 0)); ; {
				ctx, cancel := context.WithCancel(t.Context())
				take := func(pulled *server.Pulled) func() {
					if app%2 == 0 || len(pulled.Target)%2 == 0 {
						return nil
					}
					see(pulled)
					apps.Go(func() { answer(pulled) })
					return func() {}
				}
				if dice.IntN(4) == 0 {
					apps.Go(cancel)
				}
				pulled, err := table.Feed(ctx, root, "front", take)
				switch cancel(); {
				case err != nil:
					return
				case pulled == nil:
				case dice.IntN(3) == 0:
					pulled.Handed(false, io.ErrClosedPipe)
				default:
					see(pulled)
					answer(pulled)
				}
			}
		})
	}
	var answered atomic.Int32
	var next atomic.Int32
	for range 16 {
		callers.Go(func() {
			for n := int(next.Add(1) - 1); n < requests; n = int(next.Add(1) - 1) {
				f, id := &fates[n], strconv.Itoa(n)
				f.done = make(chan error, 1)
				handler.Offer(t.Context(), &f.Pull, id, &http1.Request{Method: "GET", Target: id}, f)
				if n%5 == 0 {
					runtime.Gosched()
					f.Close()
				}
				if n == requests-100 {
					if err := table.Delete(t.Context(), root, "front"); err != nil {
						t.Error(err)
					}
				}
				switch err := <-f.done; {
				case err == nil:
					answered.Add(1)
				case errors.Is(err, protocol.HandlerUnreachable) && f.seen.Load() > 0:
					t.Errorf("request %d is said to be undelivered, and an app has seen it", n)
				}
				f.Close()
			}
		})
	}
	callers.Wait()
	apps.Wait()
	for n := range fates {
		if seen, settled := fates[n].seen.Load(), fates[n].settled.Load(); seen > 1 || settled != 1 {
			t.Errorf("request %d was seen %d times, and settled %d times", n, seen, settled)
		}
	}
	if answered.Load() < requests/2 || len(table.pulled.byID) > 0 {
		t.Errorf("%d were answered, and %d are left", answered.Load(), len(table.pulled.byID))
	}
}
