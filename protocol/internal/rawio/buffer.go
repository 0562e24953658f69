// Package rawio reads and writes sockets at less cost than package net.
//
// The sockets never block, so it makes their system calls without telling the scheduler. Package net does tell it, and
// in a process that was idle that wakes the runtime's monitor thread, which costs more than relaying a call.
package rawio

import (
	"io"
	"sync"
)

// Large is the size of a Buffer. It holds the largest UDP datagram, and a piece of 64 KiB with its framing.
const Large = 65 << 10

var pool = sync.Pool{New: func() any { return new([Large]byte) }}

// Buffer is a pooled buffer that an idle reader need not hold. It belongs to one goroutine at a time.
type Buffer struct{ large *[Large]byte }

// Room returns at most limit bytes, which are valid until Release.
func (b *Buffer) Room(limit int64) []byte {
	if b.large == nil {
		b.large = pool.Get().(*[Large]byte)
	}
	return b.large[:min(limit, Large)]
}

// Read reads once, and holds the buffer while it waits.
func (b *Buffer) Read(source io.Reader, limit int64) ([]byte, error) {
	room := b.Room(limit)
	n, err := source.Read(room)
	return room[:n], err
}

// Release gives the buffer back.
func (b *Buffer) Release() {
	if b.large != nil {
		pool.Put(b.large)
		b.large = nil
	}
}
