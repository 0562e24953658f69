package devices

import (
	"sync"

	"github.com/qmesh/qmesh/localapi/server"
	"github.com/qmesh/qmesh/protocol"
)

// pulledRequests finds the requests of handlers that pull by their IDs, for acks and replies. Its lock also guards their queues.
type pulledRequests struct {
	mu   sync.Mutex
	byID map[string]*Pull
}

// add runs under the lock, as remove does.
func (r *pulledRequests) add(p *Pull) error {
	if r.byID[p.id] != nil {
		return protocol.Errorf(protocol.HandlerUnreachable, "the request ID %s belongs to a call in flight", p.id)
	}
	if r.byID == nil {
		r.byID = make(map[string]*Pull)
	}
	r.byID[p.id] = p
	return nil
}

func (r *pulledRequests) remove(p *Pull) {
	if r.byID[p.id] == p { // one that was refused for its ID leaves the holder alone
		delete(r.byID, p.id)
	}
}

func (r *pulledRequests) anyTaken() bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, p := range r.byID {
		if p.taken {
			return true
		}
	}
	return false
}

func (r *pulledRequests) find(app server.App, id string) (*Pull, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	switch p := r.byID[id]; {
	case p == nil || p.ctx.Err() != nil:
		return nil, errGone()
	case !p.queue.owner.Admits(app):
		return nil, protocol.Errorf(protocol.NotAllowed, "the request is for a device that belongs to someone else").
			WithHint("answer as the user who registered the device")
	default:
		return p, nil
	}
}

func errGone() error { return protocol.Errorf(protocol.RequestGone, "the call has ended") }
