package seal

import (
	"context"
	"errors"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/qmesh/qmesh/protocol"
)

func (p *pair) cannotShake(want string) {
	p.t.Helper()
	if _, err := p.tryBegin(); err == nil || !strings.Contains(err.Error(), want) {
		p.t.Fatalf("got the error %v, want %q", err, want)
	}
	if len(p.responder.peers)+len(p.initiator.peers) > 0 {
		p.t.Fatal("keys were kept")
	}
}

func TestEachSideRefusesAWrongCertificate(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		spoil func(p *pair, self *Self, who Peer)
		want  string
	}{
		"another ID":   {func(p *pair, s *Self, who Peer) { s.Certificate = issue(p.ca, Peer{"beef", who.Name}, day) }, "another machine"},
		"another name": {func(p *pair, s *Self, who Peer) { s.Certificate = issue(p.ca, Peer{who.ID, "depot"}, day) }, "another machine"},
		"another CA":   {func(_ *pair, s *Self, who Peer) { s.Certificate = issue(newAuthority(), who, day) }, "not from this mesh"},
		"another key":  {func(p *pair, s *Self, who Peer) { s.Certificate.PrivateKey = issue(p.ca, who, day).PrivateKey }, "invalid signature"},
		"a broker's":   {func(p *pair, s *Self, _ Peer) { s.Certificate = must(p.ca.IssueBroker(nil, time.Now(), day)) }, ""},
		"expired": {func(p *pair, s *Self, who Peer) {
			s.Certificate = issue(p.ca, who, time.Minute)
			p.caller.Now, p.callee.Now = time.Now().Add(time.Hour), time.Now().Add(time.Hour)
		}, "expired"},
	} {
		t.Run(name, func(t *testing.T) {
			p, q := newPair(t), newPair(t)
			c.spoil(p, &p.caller, office)
			p.cannotShake(c.want)
			c.spoil(q, &q.callee, shop)
			q.cannotShake(c.want)
		})
	}
}

func TestAnAlteredFlightYieldsNoKeys(t *testing.T) {
	t.Parallel()
	for name, alter := range map[string]func(r *record){
		"flipped":     func(r *record) { r.Data[20] ^= 1 },
		"cut":         func(r *record) { r.Data = r.Data[:len(r.Data)-1] },
		"lengthened":  func(r *record) { r.Data = append(r.Data, 0) },
		"emptied":     func(r *record) { r.Data = nil },
		"other level": func(r *record) { r.Level++ },
	} {
		t.Run(name, func(t *testing.T) {
			for step := range 2 {
				p := newPair(t)
				p.carry = func(message []byte) ([]byte, error) {
					f := must(protocol.Unmarshal[flight](message))
					if p.flights == step+1 {
						alter(&f.Records[0])
					}
					return protocol.Marshal(f), nil
				}
				p.cannotShake("")
			}
		})
	}
}

func TestAReplayedHandshakeBringsNoKeysBack(t *testing.T) {
	t.Parallel()
	p := newPair(t)
	var recorded [][]byte
	p.carry = func(message []byte) ([]byte, error) { recorded = append(recorded, message); return message, nil }
	segment := p.request()
	var restarted Responder
	must(restarted.Respond(p.callee, office, recorded[0]))
	if _, err := restarted.Respond(p.callee, office, recorded[1]); err == nil {
		t.Fatal("the handshake completed")
	}
	refuses(t, &restarted.Receive(shop.ID, office, printing).Request, segment, ErrUnknownKeys)
}

func TestAMalformedFlightIsNotHeld(t *testing.T) {
	t.Parallel()
	p := newPair(t)
	endless := append([]byte{1, 0, 0xff, 0xff}, make([]byte, maxFlight)...)
	for _, message := range [][]byte{
		nil, {0xff}, protocol.Marshal(flight{ID: "a"}), protocol.Marshal(flight{ID: "a", Records: []record{{Data: endless}}}),
	} {
		if _, err := p.responder.Respond(p.callee, office, message); err == nil || p.responder.waiting > 0 {
			t.Fatalf("%.20x: got the error %v, and %d wait", message, err, p.responder.waiting)
		}
	}
}

func TestCallsShareOneHandshakeAndOutliveItsCaller(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		p, gate, gone := newPair(t), make(chan error), errors.New("the caller has gone")
		p.carry = func(message []byte) ([]byte, error) { return message, <-gate }
		var calls sync.WaitGroup
		expect := func(ctx context.Context, want error) {
			calls.Go(func() {
				if _, err := p.initiator.Begin(ctx, office.ID, shop, printing, p); !errors.Is(err, want) {
					t.Errorf("got the error %v, want %v", err, want)
				}
			})
			synctest.Wait()
		}
		impatient, cancel := context.WithCancel(t.Context())
		expect(t.Context(), gone)
		expect(impatient, context.Canceled)
		for range 8 {
			expect(t.Context(), nil)
		}
		cancel()
		synctest.Wait()
		gate <- gone
		close(gate)
		if calls.Wait(); p.flights != 3 {
			t.Fatalf("got %d flights, want the lost one and two more", p.flights)
		}
	})
}
