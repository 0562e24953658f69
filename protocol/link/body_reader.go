package link

import (
	"errors"
	"io"
	"slices"
	"sync"
	"time"
)

// BodyReader receives one body.
type BodyReader struct {
	bodies *inboundBodies
	number uint64

	// For the one reader.
	left      int64 // until the next turn
	read, due int64 // due is when to send a receipt

	// Guarded by bodies.mu. The reader alone sets the first three.
	stream   receiveStream // nil between two lanes
	lane     byte
	windowed bool
	ahead    []lane
	changed  sync.Cond
	settled  bool // the writer needs no last receipt
	released bool
	stray    *time.Timer
}

// lane is a stream that waits for its turn.
type lane struct {
	label
	stream receiveStream
}

// Read blocks until the stream has arrived and has data.
func (r *BodyReader) Read(p []byte) (int, error) {
	if r.stream != nil && r.left == 0 {
		if err := r.turn(); err != nil {
			return 0, err
		}
	}
	if r.stream == nil && !r.awaitLane() {
		return 0, errAborted
	}
	n, err := r.stream.Read(p[:min(int64(len(p)), r.left)])
	r.bodies.conn.traffic.Received.Add(int64(n))
	r.left, r.read = r.left-int64(n), r.read+int64(n)
	switch {
	case errors.Is(err, io.EOF) && r.read < laneSize:
		r.bodies.mu.Lock()
		r.settled = true
		r.bodies.mu.Unlock()
	case r.windowed && r.read >= r.due:
		r.sendReceipt()
	}
	return n, err
}

func (r *BodyReader) awaitLane() bool {
	r.bodies.mu.Lock()
	defer r.bodies.mu.Unlock()
	for !r.released {
		if i := r.find(r.lane); i >= 0 {
			r.stream, r.windowed, r.left = r.ahead[i].stream, r.ahead[i].windowed, endless
			r.ahead = slices.Delete(r.ahead, i, i+1)
			if r.settled = !r.windowed; r.windowed {
				r.left = laneSize
			}
			return true
		}
		if r.bodies.closed {
			break
		}
		r.changed.Wait()
	}
	return false
}

func (r *BodyReader) find(number byte) int {
	return slices.IndexFunc(r.ahead, func(l lane) bool { return l.lane == number })
}

// keep runs under the lock, and reports whether the body can have such a stream.
func (r *BodyReader) keep(l label, stream receiveStream) bool {
	if r.find(l.lane) >= 0 || r.stream != nil && l.lane == r.lane || len(r.ahead) > laneBudget {
		return false
	}
	r.ahead = append(r.ahead, lane{l, stream})
	r.changed.Broadcast()
	return true
}

// Close releases the body, read or not. Any goroutine may call it, also on nil, and it does not block.
func (r *BodyReader) Close() {
	if r == nil {
		return
	}
	r.bodies.mu.Lock()
	defer r.bodies.mu.Unlock()
	r.release()
}

func (r *BodyReader) release() {
	if r.released {
		return
	}
	r.released = true
	delete(r.bodies.open, r.number)
	if r.stray != nil {
		r.stray.Stop()
	}
	if r.stream != nil {
		r.stream.abort()
	}
	for _, l := range r.ahead {
		l.stream.abort()
	}
	r.ahead = nil
	r.changed.Broadcast()
	if !r.settled {
		r.bodies.receipt(r.number, nil)
	}
}
