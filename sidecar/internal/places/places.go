// Package places keeps the book of the calls in flight in one direction. It shares their limit out, so that no app,
// forward or target can take all of it, and tells a sidecar that stops which calls are worth waiting for.
package places

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/qmesh/qmesh/protocol"
)

// A holder gets another place while it has less than so many times those that are free. Alone, a pair thus gets three
// quarters of all, and a user or a target seven eighths. Whoever comes next gets the same part of what is left.
const (
	pairFactor = 3
	sideFactor = 7
)

// Holder is who makes calls, and what they go to. With one side empty, it stands for all that have the other.
type Holder struct {
	User    string // an app or a forward, or the calling machine
	Target  protocol.Target
	Message string
}

func (h Holder) shares() [3]Holder {
	return [3]Holder{h, {User: h.User}, {Target: h.Target, Message: h.Message}}
}

func (h Holder) factor() int {
	if h.User != "" && h.Message != "" {
		return pairFactor
	}
	return sideFactor
}

func (h Holder) String() string {
	to := "to " + h.Target.String() + " " + h.Message
	switch {
	case h.Message == "":
		return "from " + h.User
	case h.User == "":
		return to
	}
	return "from " + h.User + " " + to
}

// Book is safe for concurrent use.
type Book struct {
	limit int
	what  string // such as "that this machine makes"
	epoch time.Time

	mu    sync.Mutex
	open  int
	first *Place
	// held is kept only while the book is crowded. Until then nobody can be at a share, and a call need not be counted.
	held map[Holder]int
}

// New returns an empty book. What completes the words "the calls".
func New(limit int, what string) *Book {
	return &Book{limit: limit, what: what, epoch: time.Now()}
}

// Place is one call's. Its zero value is for Take.
type Place struct {
	book   *Book
	holder Holder
	began  time.Duration // since the book's epoch

	fed     atomic.Int64 // likewise, when the last piece of its request went by
	stalled atomic.Int64 // likewise, since when its answer has had nothing to give; 0 while it flows

	// Guarded by the book's lock.
	taken          bool
	previous, next *Place
	endless        bool
	cut            func() // set once its answer is of unknown length
}

// Take gives a call a place, which must be released, or returns Busy.
func (b *Book) Take(p *Place, holder Holder) error {
	b.mu.Lock()
	defer b.mu.Unlock()
	free := b.limit - b.open
	if free <= 0 {
		return protocol.Errorf(protocol.Busy, "the calls %s are at their limit of %d in flight", b.what, b.limit).WithHint(busyHint)
	}
	if b.open >= pairFactor*free {
		b.startCounting()
		for _, share := range holder.shares() {
			if held := b.held[share]; held >= share.factor()*free {
				return protocol.Errorf(protocol.Busy, "%d calls %v are in flight, which is their share of the limit of %d", held, share, b.limit).
					WithHint(busyHint)
			}
		}
	}
	p.book, p.holder, p.began, p.taken, p.next = b, holder, time.Since(b.epoch), true, b.first
	if b.first != nil {
		b.first.previous = p
	}
	b.first = p
	b.open++
	b.count(p, 1)
	return nil
}

func (b *Book) startCounting() {
	if b.held == nil {
		b.held = make(map[Holder]int)
		for p := b.first; p != nil; p = p.next {
			b.count(p, 1)
		}
	}
}

func (b *Book) count(p *Place, step int) {
	if b.held == nil {
		return
	}
	for _, share := range p.holder.shares() {
		if b.held[share] += step; b.held[share] == 0 {
			delete(b.held, share)
		}
	}
}

const busyHint = "try again shortly; qmesh doctor names who holds the calls open"

// Release frees the place. It may be called more than once, and on one that was never taken.
func (p *Place) Release() {
	b := p.book
	if b == nil {
		return
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	if !p.taken {
		return
	}
	if p.next != nil {
		p.next.previous = p.previous
	}
	if p.previous != nil {
		p.previous.next = p.next
	} else {
		b.first = p.next
	}
	p.taken, p.previous, p.next = false, nil, nil
	b.count(p, -1)
	if b.open--; b.open < b.limit/2 {
		b.held = nil
	}
}

// Open returns how many places are taken.
func (b *Book) Open() int {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.open
}
