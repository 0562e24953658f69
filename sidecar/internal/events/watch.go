package events

import (
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/sidecar/internal/uplink"
)

const (
	// The broker is asked for the devices at most this often, and more seldom the longer its list is.
	basePause      = 50 * time.Millisecond
	pausePerDevice = time.Millisecond
	retryPause     = 5 * time.Second
)

// Run follows the uplink until ctx ends, and then ends every listener.
func (f *Feed) Run(ctx context.Context) {
	var tasks sync.WaitGroup
	tasks.Go(func() { f.followStatus(ctx) })
	for ctx.Err() == nil {
		select {
		case <-f.wanted:
			f.followMesh(ctx)
		case <-ctx.Done():
		}
	}
	tasks.Wait()
	f.mu.Lock()
	defer f.mu.Unlock()
	f.closed = true
	f.noteWatching()
	for l := range f.listeners {
		f.remove(l)
	}
}

func (f *Feed) followStatus(ctx context.Context) {
	for before := f.uplink.Status(); ; {
		_, changed := f.uplink.Changes()
		now := f.uplink.Status()
		f.mu.Lock()
		if now.State != before.State || now.Transport != before.Transport || !slices.Equal(now.Roles, before.Roles) || !maps.Equal(now.Labels, before.Labels) {
			f.publish(change{event: event("state", now)})
		}
		if now.Fingerprint != before.Fingerprint {
			f.publish(change{event: event("certificate", now)})
		}
		f.mu.Unlock()
		select {
		case <-changed:
			before = now
		case <-ctx.Done():
			return
		}
	}
}

// followMesh runs while anyone listens, since it costs the broker work.
func (f *Feed) followMesh(ctx context.Context) {
	var known []protocol.Offer
	var seen uplink.MeshView
	for first := true; ctx.Err() == nil; first = false {
		view, changed := f.uplink.Changes()
		f.mu.Lock()
		idle := len(f.listeners) == 0
		f.mu.Unlock()
		if idle && f.stopWatching() {
			return
		}
		if view == seen && !first {
			select {
			case <-changed:
			case <-ctx.Done():
			}
			continue
		}
		offers, err := f.discover(ctx, view.Session)
		pause := basePause + time.Duration(len(offers))*pausePerDevice
		f.mu.Lock()
		f.noteWatching()
		if err == nil && !first {
			f.publish(difference(known, offers))
		}
		f.mu.Unlock()
		if err == nil {
			known, seen = offers, view
		} else if next, _ := f.uplink.Changes(); next == view {
			pause = retryPause
		}
		select {
		case <-time.After(pause):
		case <-ctx.Done():
		}
	}
}

// discover leaves out this machine's devices, which DevicesChanged reports.
func (f *Feed) discover(ctx context.Context, s *uplink.Session) ([]protocol.Offer, error) {
	if s == nil {
		return nil, nil
	}
	own := f.uplink.Status().Name
	offers, err := s.Discover(ctx, protocol.Discover{Watch: true})
	return slices.DeleteFunc(offers, func(offer protocol.Offer) bool { return offer.Machine == own }), err
}

// noteWatching runs under the lock.
func (f *Feed) noteWatching() {
	select {
	case <-f.watching:
	default:
		close(f.watching)
	}
}

// stopWatching reports false if a listener has come meanwhile.
func (f *Feed) stopWatching() bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	if len(f.listeners) > 0 {
		return false
	}
	f.noteWatching()
	f.watching = make(chan struct{})
	return true
}
