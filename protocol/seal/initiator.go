package seal

import (
	"context"
	"sync"
)

// maxPeers bounds the machines that keys are kept for, on each side. Dropping some only costs a handshake.
const maxPeers = 16384

// Initiator keeps the keys for the calls that a machine makes. Its zero value is ready, and safe for concurrent use.
type Initiator struct {
	mu    sync.Mutex
	peers map[Peer]*outbound
	time  continuity
}

// outbound is one handshake, in progress until ready is closed.
type outbound struct {
	ready chan struct{}
	err   error
	keys  *keys
	calls uint64 // guarded by the Initiator's lock, like keys
}

// Handshaker says how to shake hands, if it comes to that.
type Handshaker interface {
	Self() Self
	// Exchange carries one flight to the peer, and returns its reply.
	Exchange(flight []byte) ([]byte, error)
	// Shared reports whether a failure would also be that of other calls to the peer.
	Shared(err error) bool
}

// Begin returns the ciphers for one call. If there are no usable keys it shakes hands, or waits for the call that does.
func (in *Initiator) Begin(ctx context.Context, self string, peer Peer, b Binding, h Handshaker) (*Call, error) {
	for {
		in.mu.Lock()
		o := in.peers[peer]
		switch {
		case o.usable(self):
			defer in.mu.Unlock()
			return in.next(o, b), nil
		case o == nil || o.keys != nil:
			o = in.add(peer)
			in.mu.Unlock()
			if err := in.shake(o, peer, h); err != nil {
				return nil, err
			}
			self = o.keys.self
			continue
		}
		in.mu.Unlock()
		select {
		case <-o.ready:
			if o.err != nil && h.Shared(o.err) {
				return nil, o.err
			}
		case <-ctx.Done():
			return nil, context.Cause(ctx)
		}
	}
}

// Ready is Begin for one who cannot wait. It returns nil if there are no usable keys.
func (in *Initiator) Ready(self string, peer Peer, b Binding) *Call {
	in.mu.Lock()
	defer in.mu.Unlock()
	if o := in.peers[peer]; o.usable(self) {
		return in.next(o, b)
	}
	return nil
}

func (o *outbound) usable(self string) bool {
	return o != nil && o.keys != nil && o.keys.self == self && o.calls < maxCalls && o.keys.mayBegin(maxAge)
}

func (in *Initiator) next(o *outbound, b Binding) *Call {
	o.calls++
	call := newCall(o.keys.self, o.keys.peer.ID, b)
	call.keys, call.number, call.witness = o.keys, o.calls, in.time.hold()
	return call
}

func (in *Initiator) add(peer Peer) *outbound {
	if in.peers == nil {
		in.peers = make(map[Peer]*outbound)
	}
	makeRoom(in.peers, peer)
	in.peers[peer] = &outbound{ready: make(chan struct{})}
	return in.peers[peer]
}

func (in *Initiator) shake(o *outbound, peer Peer, h Handshaker) error {
	began := in.time.mark()
	k, err := initiate(h.Self(), peer, h.Exchange)
	if err == nil {
		k.origin = began
	}
	in.mu.Lock()
	defer in.mu.Unlock()
	o.keys, o.err = k, err
	if err != nil && in.peers[peer] == o {
		delete(in.peers, peer)
	}
	close(o.ready)
	return err
}

// Forget drops the keys of a call that its receiver did not know, unless newer ones have replaced them.
func (in *Initiator) Forget(call *Call) {
	in.mu.Lock()
	defer in.mu.Unlock()
	if o := in.peers[call.keys.peer]; o != nil && o.keys == call.keys {
		delete(in.peers, call.keys.peer)
	}
}

// makeRoom drops a random entry from a full map, unless the newcomer has one already.
func makeRoom[V any](peers map[Peer]V, newcomer Peer) {
	if _, known := peers[newcomer]; known {
		return
	}
	for peer := range peers {
		if len(peers) < maxPeers {
			return
		}
		delete(peers, peer)
	}
}
