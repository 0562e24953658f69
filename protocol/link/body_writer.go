package link

import (
	"context"
	"encoding/binary"
	"errors"
	"io"
	"sync"

	"github.com/qmesh/qmesh/protocol/internal/rawio"
)

// errAborted is what a body gives after its own side has given it up.
var errAborted = errors.New("the body was aborted")

// BodyWriter sends one body. Its stream opens at the first Write, so making one never blocks. The stream starts with
// the body's number in 8 bytes. A reader may take an aborted body for a short one, so content must mark its own end.
type BodyWriter struct {
	conn   *Conn
	number uint64
	ctx    context.Context
	cancel context.CancelFunc

	mu     sync.Mutex
	stream sendStream
	closed bool
}

// Write blocks while the peer's window is full.
func (w *BodyWriter) Write(p []byte) (int, error) {
	stream, err := w.opened()
	if err != nil {
		return 0, err
	}
	w.conn.traffic.Sent.Add(int64(len(p)))
	n, err := stream.Write(p)
	w.conn.wrote(n)
	return n, err
}

func (w *BodyWriter) opened() (sendStream, error) {
	if w.stream != nil { // only the writing goroutine sets it
		return w.stream, nil
	}
	stream, err := w.conn.carrier.open(w.ctx)
	if err != nil {
		return nil, err
	}
	w.mu.Lock()
	w.stream = stream
	w.mu.Unlock()
	if w.ctx.Err() != nil {
		stream.abort()
		return nil, errAborted
	}
	_, err = stream.Write(binary.BigEndian.AppendUint64(nil, w.number))
	return stream, err
}

// Close ends the body in good order. What was written is still delivered.
func (w *BodyWriter) Close() error {
	defer w.cancel()
	stream, err := w.opened()
	if err != nil {
		return err
	}
	w.mu.Lock()
	w.closed = true
	w.mu.Unlock()
	return stream.Close()
}

// Abort gives the body up, unless it was closed. Any goroutine may call it, and it does not block.
func (w *BodyWriter) Abort() {
	w.cancel()
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.stream != nil && !w.closed {
		w.stream.abort()
	}
}

// Splice copies a body from one link to another and releases both ends. It calls progress before and after each
// write, with the number of bytes that are being written and then with 0.
//
// Every body is a series of pieces, each after its length. Between two of them it may be idle, and holds no buffer.
func Splice(to *BodyWriter, from *BodyReader, progress func(writing int)) error {
	var buf rawio.Buffer
	defer buf.Release()
	defer from.Close()
	defer to.Abort()
	var length [4]byte
	for left := int64(0); ; {
		held := 0
		if left == 0 {
			buf.Release()
			if _, err := io.ReadFull(from, length[:]); errors.Is(err, io.EOF) {
				return to.Close()
			} else if err != nil {
				return err
			}
			held, left = copy(buf.Room(rawio.Large), length[:]), int64(binary.BigEndian.Uint32(length[:]))
		}
		room, n, err := buf.Room(int64(held)+left), 0, error(nil)
		if left > 0 {
			n, err = from.Read(room[held:])
		}
		left -= int64(n)
		if err != nil && (left > 0 || !errors.Is(err, io.EOF)) {
			return err
		}
		progress(held + n)
		if _, err := to.Write(room[:held+n]); err != nil {
			return err
		}
		progress(0)
	}
}
