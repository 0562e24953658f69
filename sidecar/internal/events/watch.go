package events

import (
	"context"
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
func (h *Hub) Run(ctx context.Context) {
	var tasks sync.WaitGroup
	tasks.Go(func() { h.followStatus(ctx) })
	for ctx.Err() == nil {
		select {
		case <-h.wanted:
			h.followMesh(ctx)
		case <-ctx.Done():
		}
	}
	tasks.Wait()
	h.mu.Lock()
	defer h.mu.Unlock()
	h.closed = true
	h.noteWatching()
	for l := range h.listeners {
		h.remove(l)
	}
}

func (h *Hub) followStatus(ctx context.Context) {
	for before := h.uplink.Status(); ; {
		_, changed := h.uplink.Changes()
		now := h.uplink.Status()
		h.mu.Lock()
		if now.State != before.State || now.Transport != before.Transport || !slices.Equal(now.Roles, before.Roles) {
			h.publish(change{event: event("state", now)})
		}
		if now.Fingerprint != before.Fingerprint {
			h.publish(change{event: event("certificate", now)})
		}
		h.mu.Unlock()
		select {
		case <-changed:
			before = now
		case <-ctx.Done():
			return
		}
	}
}

// followMesh runs while anyone listens, since it costs the broker work.
func (h *Hub) followMesh(ctx context.Context) {
	var known []protocol.Offer
	var seen uplink.MeshView
	for first := true; ctx.Err() == nil; first = false {
		view, changed := h.uplink.Changes()
		h.mu.Lock()
		idle := len(h.listeners) == 0
		h.mu.Unlock()
		if idle && h.stopWatching() {
			return
		}
		if view == seen && !first {
			select {
			case <-changed:
			case <-ctx.Done():
			}
			continue
		}
		offers, err := h.discover(ctx, view.Session)
		pause := basePause + time.Duration(len(offers))*pausePerDevice
		h.mu.Lock()
		h.noteWatching()
		if err == nil && !first {
			h.publish(difference(known, offers))
		}
		h.mu.Unlock()
		if err == nil {
			known, seen = offers, view
		} else if next, _ := h.uplink.Changes(); next == view {
			pause = retryPause
		}
		select {
		case <-time.After(pause):
		case <-ctx.Done():
		}
	}
}

// discover leaves out this machine's devices, which DevicesChanged reports.
func (h *Hub) discover(ctx context.Context, s *uplink.Session) ([]protocol.Offer, error) {
	if s == nil {
		return nil, nil
	}
	own := h.uplink.Status().Name
	offers, err := s.Discover(ctx, protocol.Discover{Watch: true})
	return slices.DeleteFunc(offers, func(offer protocol.Offer) bool { return offer.Machine == own }), err
}

// noteWatching runs under the lock.
func (h *Hub) noteWatching() {
	select {
	case <-h.watching:
	default:
		close(h.watching)
	}
}

// stopWatching reports false if a listener has come meanwhile.
func (h *Hub) stopWatching() bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	if len(h.listeners) > 0 {
		return false
	}
	h.noteWatching()
	h.watching = make(chan struct{})
	return true
}
