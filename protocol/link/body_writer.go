package link

import (
	"context"
	"errors"
	"sync"

	"github.com/qmesh/qmesh/protocol"
)

var (
	// errAborted is what a body gives after its own side has given it up.
	errAborted = errors.New("the body was aborted")
	errDropped = errors.New("the peer has dropped the body")
)

// BodyWriter sends one body. Its stream opens at the first Write, so making one never blocks. A reader may take an
// aborted body for a short one, so content must mark its own end.
type BodyWriter struct {
	conn   *Conn
	number uint64
	window *window // nil if the transport's own is all there is
	ctx    context.Context
	cancel context.CancelFunc

	// For the one writer.
	lane byte
	left int64 // until the next turn

	mu     sync.Mutex
	stream sendStream // only the writer sets it
	closed bool
}

// SendWithBody is Send for a frame whose payload continues on a stream. The writer must be closed or aborted.
func (c *Conn) SendWithBody(m *protocol.Message) (*BodyWriter, error) {
	c.windows.mu.Lock() // so that no receipt comes before its window
	defer c.windows.mu.Unlock()
	number, err := c.enqueue(m, true)
	if err != nil {
		return nil, err
	}
	w := &BodyWriter{conn: c, number: number}
	if c.windows.offered && c.carrier.window() > 0 {
		w.window = c.windows.add(number)
	}
	w.ctx, w.cancel = context.WithCancel(c.ctx)
	return w, nil
}

// Write blocks while the window is full.
func (w *BodyWriter) Write(p []byte) (written int, err error) {
	for err = w.open(); err == nil && written < len(p); {
		var n int
		if n, err = w.room(len(p) - written); err == nil {
			w.conn.traffic.Sent.Add(int64(n))
			n, err = w.stream.Write(p[written : written+n])
			w.conn.wrote(n)
			written, w.left = written+n, w.left-int64(n)
		}
	}
	return written, err
}

// room blocks until the stream may be given some of the wanted bytes, and returns how many.
func (w *BodyWriter) room(wanted int) (int, error) {
	if w.window == nil {
		return wanted, nil
	}
	size := w.conn.carrier.window()
	if w.left == 0 {
		if err := w.turn(size); err != nil {
			return 0, err
		}
	}
	return w.window.take(w.ctx, int(min(int64(wanted), w.left)), size)
}

func (w *BodyWriter) open() error {
	if w.stream != nil {
		return nil
	}
	stream, err := w.conn.carrier.open(w.ctx)
	if err != nil {
		return err
	}
	w.mu.Lock()
	w.stream = stream
	w.mu.Unlock()
	if w.ctx.Err() != nil {
		stream.abort()
		return errAborted
	}
	w.left = laneSize
	_, err = stream.Write(label{w.number, w.window != nil, w.lane}.bytes())
	return err
}

// Close ends the body in good order. What was written is still delivered.
func (w *BodyWriter) Close() error {
	defer w.cancel()
	defer w.window.finish()
	if err := w.open(); err != nil {
		return err
	}
	w.mu.Lock()
	w.closed = true
	w.mu.Unlock()
	return w.stream.Close()
}

// Abort gives the body up, unless it was closed. Any goroutine may call it, and it does not block.
func (w *BodyWriter) Abort() {
	w.cancel()
	w.window.finish()
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.stream != nil && !w.closed {
		w.stream.abort()
	}
}
