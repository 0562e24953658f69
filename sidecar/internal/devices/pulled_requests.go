package devices

import (
	"sync"

	"github.com/qmesh/qmesh/localapi/server"
	"github.com/qmesh/qmesh/protocol"
)

// pulledRequests finds the requests of handlers that pull by their IDs, for acks and replies.
type pulledRequests struct {
	mu   sync.Mutex
	byID map[string]*pull
}

func (r *pulledRequests) add(id string, p *pull) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.byID[id] != nil {
		return protocol.Errorf(protocol.HandlerUnreachable, "the request ID %s belongs to a call in flight", id)
	}
	if r.byID == nil {
		r.byID = make(map[string]*pull)
	}
	r.byID[id] = p
	return nil
}

func (r *pulledRequests) remove(id string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	close(r.byID[id].over)
	delete(r.byID, id)
}

func (r *pulledRequests) setTaken(p *pull, taken bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	p.taken = taken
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

func (r *pulledRequests) find(app server.App, id string) (*pull, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	switch p := r.byID[id]; {
	case p == nil || p.ctx.Err() != nil:
		return nil, errGone()
	case !p.owner.Admits(app):
		return nil, protocol.Errorf(protocol.NotAllowed, "the request is for a device that belongs to someone else").
			WithHint("answer as the user who registered the device")
	default:
		return p, nil
	}
}

func errGone() error { return protocol.Errorf(protocol.RequestGone, "the call has ended") }
