package seal

import (
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/qmesh/qmesh/protocol"
)

const (
	// keysPerPeer keeps the older keys for the calls that are still on their way.
	keysPerPeer = 3
	// A peer has so many handshakes waiting for their second step, for so long. A further one pushes out its oldest.
	pendingPerPeer = 4
	pendingLife    = 30 * time.Second
	maxPending     = 4096
	// maxFlight bounds what a waiting handshake holds. A flight with a post-quantum key share is under 2 KiB.
	maxFlight = 16 << 10
)

// ErrBusy refuses a handshake while too many are in progress.
var ErrBusy = fmt.Errorf("the limit of %d sealing handshakes in progress is reached", maxPending)

// Responder keeps the keys for the calls that a machine handles. Its zero value is ready, and safe for concurrent use.
type Responder struct {
	mu      sync.Mutex
	peers   map[Peer][]*inbound
	pending map[Peer][]*pending
	waiting int
	time    continuity
}

type inbound struct {
	*keys
	seen window // guarded by the Responder's lock
}

type pending struct {
	*handshake
	id     string
	expiry *time.Timer
}

// Respond takes a flight of a peer's handshake, and returns the reply.
func (r *Responder) Respond(self Self, peer Peer, message []byte) ([]byte, error) {
	if len(message) > maxFlight {
		return nil, errors.New("the flight is too large")
	}
	in, err := protocol.Unmarshal[flight](message)
	if err != nil || len(in.Records) == 0 || len(in.ID) > protocol.MaxNameLength {
		return nil, errors.New("the flight is malformed")
	}
	h := r.take(peer, in.ID)
	first := h == nil
	if first {
		began := r.time.mark()
		if h, err = startHandshake(self, peer, false); err != nil {
			return nil, err
		}
		h.began = began
	}
	out, err := h.step(in.Records)
	switch {
	case err != nil:
	case !first: // it ends here, whole or not, since holding it again would keep its time of checking for ever
		err = r.finish(h)
	default:
		if err = r.hold(h, in.ID); err == nil {
			return protocol.Marshal(out), nil
		}
	}
	h.close()
	return protocol.Marshal(out), err
}

func (r *Responder) hold(h *handshake, id string) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	if held := r.pending[h.peer]; len(held) >= pendingPerPeer {
		r.remove(h.peer, held[0].id).close()
	}
	if r.waiting >= maxPending {
		return ErrBusy
	}
	if r.pending == nil {
		r.pending = make(map[Peer][]*pending)
	}
	r.waiting++
	r.pending[h.peer] = append(r.pending[h.peer], &pending{h, id, time.AfterFunc(pendingLife, func() {
		if stale := r.take(h.peer, id); stale != nil {
			stale.close()
		}
	})})
	return nil
}

func (r *Responder) take(peer Peer, id string) *handshake {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.remove(peer, id)
}

func (r *Responder) remove(peer Peer, id string) *handshake {
	held := r.pending[peer]
	at := slices.IndexFunc(held, func(p *pending) bool { return p.id == id })
	if at < 0 {
		return nil
	}
	found := held[at]
	found.expiry.Stop()
	r.waiting--
	r.pending[peer] = slices.Delete(held, at, at+1)
	if len(held) == 1 {
		delete(r.pending, peer)
	}
	return found.handshake
}

// Close ends the handshakes that wait for their second step.
func (r *Responder) Close() {
	r.mu.Lock()
	defer r.mu.Unlock()
	for peer := range r.pending {
		for len(r.pending[peer]) > 0 {
			r.remove(peer, r.pending[peer][0].id).close()
		}
	}
}

func (r *Responder) finish(h *handshake) error {
	k, err := h.keys()
	if err != nil {
		return err
	}
	k.origin = h.began
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.peers == nil {
		r.peers = make(map[Peer][]*inbound)
	}
	kept := slices.DeleteFunc(r.peers[h.peer], (*inbound).expired)
	kept = slices.Delete(kept, 0, max(len(kept)+1-keysPerPeer, 0))
	makeRoom(r.peers, h.peer)
	r.peers[h.peer] = append(kept, &inbound{keys: k})
	return nil
}

func (in *inbound) expired() bool { return !in.mayBegin(maxAge + ageSlack) }

// Receive returns the ciphers for a call that the broker says comes from peer. Opening its request checks that.
func (r *Responder) Receive(self string, peer Peer, b Binding) *Call {
	call := newCall(peer.ID, self, b)
	call.responder, call.self, call.peer = r, self, peer
	return call
}

func (r *Responder) open(call *Call, segment []byte) ([]byte, error) {
	if len(segment) < Overhead {
		return nil, ErrBroken
	}
	segment, label := segment[:len(segment)-labelSize], segment[len(segment)-labelSize:]
	in := r.find(call, [idSize]byte(label))
	if in == nil {
		return nil, ErrUnknownKeys
	}
	call.number = binary.BigEndian.Uint64(label[idSize:])
	plain, err := call.Request.open(in.keys, segment)
	if err != nil {
		return nil, err
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if err := in.seen.admit(call.number); err != nil {
		return nil, err
	}
	call.witness = r.time.hold()
	call.keys = in.keys // only now, since a second answer to one number would repeat a nonce
	return plain, nil
}

func (r *Responder) find(call *Call, id [idSize]byte) *inbound {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, in := range r.peers[call.peer] {
		if in.id == id && in.self == call.self && !in.expired() {
			return in
		}
	}
	return nil
}
