package seal

import (
	"errors"
	"strconv"
	"testing"
	"testing/synctest"
	"time"

	"github.com/qmesh/qmesh/protocol"
)

func TestKeysAreReplacedByAge(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		p := newPair(t)
		out, in := p.call()
		time.Sleep(maxAge - time.Second)
		inTime, late := p.request(), p.request()
		p.shook(1)
		time.Sleep(time.Second)
		p.call()
		p.shook(2)
		opens(t, &p.receive().Request, inTime, "job")
		time.Sleep(ageSlack + time.Second)
		refuses(t, &p.receive().Request, late, ErrUnknownKeys)
		opens(t, &in.Request, sealed(&out.Request, "an open stream"), "an open stream")
	})
}

func TestKeysAreReplacedByUse(t *testing.T) {
	t.Parallel()
	p := newPair(t)
	p.call()
	p.initiator.peers[shop].calls = maxCalls - 1
	last := p.request()
	p.shook(1)
	p.call()
	p.shook(2)
	opens(t, &p.receive().Request, last, "job")
}

func TestLostKeysCostOneHandshake(t *testing.T) {
	t.Parallel()
	p := newPair(t)
	one, two := p.begin(), p.begin()
	p.responder = new(Responder)
	for _, call := range []*Call{one, two} {
		refuses(t, &p.receive().Request, sealed(&call.Request, "job"), ErrUnknownKeys)
		p.initiator.Forget(call)
		p.call()
	}
	p.shook(2)
}

func TestANewIdentityUsesNoOldKeys(t *testing.T) {
	t.Parallel()
	p := newPair(t)
	p.call()
	p.caller.ID, p.caller.Certificate = "beef", issue(p.ca, Peer{"beef", office.Name}, day)
	if _, err := p.initiator.Begin(t.Context(), "beef", shop, printing, p); err == nil {
		t.Fatal("it called under the identity that it had")
	}
}

func TestAPeerHasFewKeys(t *testing.T) {
	t.Parallel()
	p := newPair(t)
	var requests [][]byte
	for range keysPerPeer + 1 {
		requests = append(requests, p.request())
		p.initiator = Initiator{}
	}
	refuses(t, &p.receive().Request, requests[0], ErrUnknownKeys)
	for _, segment := range requests[1:] {
		opens(t, &p.receive().Request, segment, "job")
	}
}

func TestTheCachesAreBounded(t *testing.T) {
	t.Parallel()
	p := newPair(t)
	p.initiator.peers, p.responder.peers = map[Peer]*outbound{}, map[Peer][]*inbound{}
	for i := range maxPeers {
		other := Peer{ID: strconv.Itoa(i)}
		p.initiator.peers[other], p.responder.peers[other] = new(outbound), nil
	}
	for range 2 { // the second handshake replaces keys, and so needs no room
		p.call()
		if len(p.initiator.peers) != maxPeers || len(p.responder.peers) != maxPeers {
			t.Fatalf("they hold %d and %d peers", len(p.initiator.peers), len(p.responder.peers))
		}
		p.initiator.peers[shop].calls = maxCalls
	}
}

func TestHalfDoneHandshakesAreBoundedAndEnd(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) { // which also fails if a handshake's goroutine stays
		p := newPair(t)
		h := must(startHandshake(p.caller, shop, true))
		defer h.close()
		hello := must(h.step(nil))
		greet := func(from Peer, id int) error {
			_, err := p.responder.Respond(p.callee, from, protocol.Marshal(flight{strconv.Itoa(id), hello}))
			return err
		}
		for id := range 2 * pendingPerPeer {
			if err := greet(office, id); err != nil || p.responder.waiting != min(id+1, pendingPerPeer) {
				t.Fatalf("got the error %v, and %d wait", err, p.responder.waiting)
			}
		}
		p.call()
		time.Sleep(pendingLife)
		if synctest.Wait(); p.responder.waiting+len(p.responder.pending) != 0 {
			t.Fatalf("%d still wait", p.responder.waiting)
		}
		p.responder.waiting = maxPending - 1
		if last, over := greet(office, 0), greet(shop, 0); last != nil || !errors.Is(over, ErrBusy) {
			t.Fatalf("at the limit: got the errors %v and %v", last, over)
		}
	})
}
