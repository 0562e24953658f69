package router

import (
	"context"
	"slices"
	"time"

	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/link"
)

const (
	// movePace spreads a crowd's handshakes over the other brokers' time, up to moveSpread in all.
	movePace   = time.Millisecond
	moveSpread = 5 * time.Second
	movePoll   = 10 * time.Millisecond
)

// Shed asks up to so many sidecars to move to another broker. Each keeps its link until it has a new one. Those that
// have found none before are asked again only when all are.
func (r *Router) Shed(count int, leaving bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	all := leaving || count >= r.linked
	count = min(count, r.linked)
	order := protocol.Marshal(protocol.Move{Within: min(time.Duration(count)*movePace, moveSpread), Leaving: leaving})
	for _, p := range r.known {
		asked := 0
		for _, s := range p.sessions {
			if !s.qconn && !s.draining && (all || count > 0 && !s.staying) {
				s.asked, s.staying, asked = true, false, 1
				s.notify(protocol.MsgMove, order)
			}
		}
		count -= asked
	}
}

// Evacuate takes no more links, and returns when every sidecar has moved or has said that it cannot, or when ctx ends.
func (r *Router) Evacuate(ctx context.Context) {
	r.Refuse(errStopping(), false)
	r.Shed(r.Online(), true)
	undecided := func(s *Session) bool { return !s.qconn && !s.draining && !s.staying }
	for waiting := true; waiting && ctx.Err() == nil; time.Sleep(movePoll) {
		r.mu.Lock()
		waiting = false
		for _, p := range r.known {
			if waiting = slices.ContainsFunc(p.sessions, undecided); waiting {
				break
			}
		}
		r.mu.Unlock()
	}
}

// Refuse turns new links away with the error, or takes them again for nil. With cut, it closes the open ones too.
func (r *Router) Refuse(cause error, cut bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if !r.stopping {
		r.refusal = cause
	}
	if !cut {
		return
	}
	for _, p := range r.known {
		for _, s := range slices.Clone(p.sessions) {
			s.conn.Close(link.ReasonShutdown, cause.Error())
			r.detach(s)
		}
	}
}
