package calls

import (
	"bytes"
	"errors"
	"io"
	"net"
	"sync/atomic"
	"testing"
	"testing/synctest"

	"github.com/qmesh/qmesh/protocol/http1"
)

// typist is an app that sends the pieces that a test gives it.
type typist struct {
	pieces chan []byte
	closed chan struct{}
}

func (t typist) Trailer() http1.Header { return nil }
func (t typist) Close()                { close(t.closed) }

func (t typist) Next() ([]byte, error) {
	select {
	case p, ok := <-t.pieces:
		if !ok {
			return nil, io.EOF
		}
		return p, nil
	case <-t.closed:
		return nil, net.ErrClosed
	}
}

// try is an attempt that sends all it can get.
type try struct {
	accepted, ended chan struct{}
	sent            bytes.Buffer
	err             error
}

func (t *try) Ended() <-chan struct{} { return t.ended }

func (t *try) Accepted() bool {
	select {
	case <-t.accepted:
		return true
	default:
		return false
	}
}

func (t *try) AwaitAccepted() bool {
	select {
	case <-t.accepted:
		return true
	case <-t.ended:
		return false
	}
}

func startTry(h *headStart) *try {
	t := &try{accepted: make(chan struct{}), ended: make(chan struct{})}
	h.rewind(t)
	go func() {
		for t.err == nil {
			var p []byte
			p, t.err = h.Next()
			t.sent.Write(p)
		}
	}()
	synctest.Wait()
	return t
}

func settle(c chan struct{}) {
	close(c)
	synctest.Wait()
}

func newHeadStart(used *atomic.Int64) (*headStart, typist) {
	app := typist{make(chan []byte, 64), make(chan struct{})}
	return &headStart{Stream: app, used: used}, app
}

func TestABodyThatWasRefusedHalfWayReachesTheNextDeviceWhole(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var used atomic.Int64
		h, app := newHeadStart(&used)
		app.pieces <- []byte("one ")
		first := startTry(h)
		if settle(first.ended); first.sent.String() != "one " || first.err == nil {
			t.Fatalf("the first attempt sent %q, and ended with %v", &first.sent, first.err)
		}
		app.pieces <- []byte("two ") // for the read that the first has left
		second := startTry(h)
		settle(second.accepted)
		app.pieces <- []byte("three ")
		app.pieces <- []byte("four")
		close(app.pieces)
		if synctest.Wait(); second.sent.String() != "one two three four" || !errors.Is(second.err, io.EOF) || used.Load() != 0 {
			t.Fatalf("the second sent %q, ended with %v, and keeps %d bytes", &second.sent, second.err, used.Load())
		}
	})
}

func TestHeadStartsKeepToTheirLimitsAndGiveAllBack(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const pieceSize = 64 << 10
		var used atomic.Int64
		for i := range 2 * headStartBudget / maxHeadStart {
			h, app := newHeadStart(&used)
			for range cap(app.pieces) {
				app.pieces <- make([]byte, pieceSize)
			}
			waiting := startTry(h)
			if sent := waiting.sent.Len(); sent > maxHeadStart || i == 0 && sent < maxHeadStart || used.Load() > headStartBudget {
				t.Errorf("call %d has sent %d bytes unasked, and all keep %d", i, sent, used.Load())
			}
			defer func() {
				settle(waiting.ended)
				if h.end(); i == 0 && used.Load() != 0 {
					t.Errorf("%d bytes are still counted", used.Load())
				}
			}()
		}
	})
}

func TestTheEndOfACallDoesNotWaitForASilentApp(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		h, app := newHeadStart(new(atomic.Int64))
		settle(startTry(h).ended)
		h.end()
		if _, err := app.Next(); !errors.Is(err, net.ErrClosed) {
			t.Fatalf("the app's body gives %v", err)
		}
	})
}
