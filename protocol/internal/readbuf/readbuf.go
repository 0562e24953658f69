// Package readbuf reads a stream in large pieces while data flows, and holds little memory while it is idle.
package readbuf

import (
	"io"
	"sync"
)

const (
	// Large is the most that one read returns.
	Large = 64 << 10
	small = 1 << 10
)

var pool = sync.Pool{New: func() any { return new([Large]byte) }}

// Buffer belongs to one goroutine at a time. Its zero value is ready.
type Buffer struct {
	small   *[small]byte
	large   *[Large]byte
	flowing bool
}

// Read reads once, at most limit bytes. The result is valid until the next call.
func (b *Buffer) Read(source io.Reader, limit int64) ([]byte, error) {
	var room []byte
	if b.flowing {
		if b.large == nil {
			b.large = pool.Get().(*[Large]byte)
		}
		room = b.large[:]
	} else {
		if b.Release(); b.small == nil {
			b.small = new([small]byte)
		}
		room = b.small[:]
	}
	n, err := source.Read(room[:min(int64(len(room)), limit)])
	b.flowing = n >= small
	return room[:n], err
}

// Release gives the large buffer back. The last result of Read must not be used afterwards.
func (b *Buffer) Release() {
	if b.large != nil {
		pool.Put(b.large)
		b.large = nil
	}
}
