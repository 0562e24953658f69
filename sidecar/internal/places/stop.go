package places

import (
	"context"
	"time"

	"github.com/qmesh/qmesh/protocol"
)

// Lasts notes that the call's answer is of unknown length, and perhaps endless. Cut ends the call, and must not block.
func (p *Place) Lasts(endless bool, cut func()) {
	p.book.mu.Lock()
	defer p.book.mu.Unlock()
	p.endless, p.cut = endless, cut
}

// Stall notes that more of the answer is waited for.
func (p *Place) Stall() { p.stalled.Store(int64(time.Since(p.book.epoch))) }

// Flow ends a Stall.
func (p *Place) Flow() { p.stalled.Store(0) }

// Feed notes that more of the request has come. An answer that waits for that has not stalled.
func (p *Place) Feed() { p.fed.Store(int64(time.Since(p.book.epoch))) }

// openEnded reports, under the lock, whether the call may last for ever.
func (p *Place) openEnded(now time.Duration) bool {
	if p.endless {
		return now-p.began > protocol.YoungStream
	}
	stalled := time.Duration(p.stalled.Load())
	return p.cut != nil && stalled != 0 && now-max(stalled, time.Duration(p.fed.Load())) > protocol.StalledStream
}

// oldest returns the age of the oldest call that is worth waiting for, or 0.
func (b *Book) oldest() (age time.Duration) {
	b.mu.Lock()
	defer b.mu.Unlock()
	now := time.Since(b.epoch)
	for p := b.first; p != nil; p = p.next {
		if !p.openEnded(now) {
			age = max(age, now-p.began)
		}
	}
	return age
}

// AwaitLull returns when every call that is worth waiting for is young, and so likely to end at once, or when ctx ends.
// Under steady traffic some call is always open, so ever older ones pass for young.
func AwaitLull(ctx context.Context, books ...*Book) {
	for began := time.Now(); ; {
		young, lull := min(time.Since(began)/10, time.Second), true
		for _, b := range books {
			lull = lull && b.oldest() <= young
		}
		if lull || !pause(ctx) {
			return
		}
	}
}

// CutOpenEnded ends each call as soon as it is open-ended, until ctx ends.
func CutOpenEnded(ctx context.Context, books ...*Book) {
	for going := true; going; going = pause(ctx) {
		for _, b := range books {
			for _, cut := range b.openEnded() {
				cut()
			}
		}
	}
}

func (b *Book) openEnded() (cuts []func()) {
	b.mu.Lock()
	defer b.mu.Unlock()
	now := time.Since(b.epoch)
	for p := b.first; p != nil; p = p.next {
		if p.openEnded(now) {
			cuts = append(cuts, p.cut)
		}
	}
	return cuts
}

func pause(ctx context.Context) bool {
	select {
	case <-time.After(20 * time.Millisecond):
		return true
	case <-ctx.Done():
		return false
	}
}
