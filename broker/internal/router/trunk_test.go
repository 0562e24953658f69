package router

import (
	"errors"
	"testing"

	"github.com/qmesh/qmesh/broker/internal/registry"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/link"
)

// across returns an office at a and a shop at b.
func (r *rig) across() (office, shop *host) {
	return r.connect(r.a, r.enrol("office"), "one"), r.connect(r.b, r.enrol("shop"), "one")
}

func TestAMachineCannotUseWhatIsMeantForTrunks(t *testing.T) {
	r := newRig(t)
	office, shop := r.across()
	bank, m := r.enrol("bank"), ring(1, "shop")
	m.From, m.Signal = protocol.Target{Machine: bank.ID, Device: "1"}, protocol.SignalForwarded
	office.send(m)
	got := shop.next(protocol.ActionRequest)
	if got.From != (protocol.Target{Machine: "office"}) || got.Peer == bank.ID || got.Signal != 0 {
		t.Fatalf("the handler got %+v", got)
	}
	answer := protocol.Refusal(got.ID, protocol.Errorf(protocol.NotApproved, "no"))
	answer.From.Machine = protocol.System
	shop.send(answer)
	if got := office.next(protocol.ActionResponse); got.From.Machine != "" {
		t.Fatalf("a handler spoke as %q", got.From.Machine)
	}
	office.conn.Close(link.ReasonDone, "")
	shop.conn.Close(link.ReasonDone, "")
	r.settled(0)
}

func TestACallThatIsCutIsNeverSaidToBeUndelivered(t *testing.T) {
	for name, cut := range map[string]func(*rig, *host){
		"handler's link": func(_ *rig, shop *host) { shop.conn.Close(link.ReasonDone, "") },
		"trunk":          func(r *rig, _ *host) { r.b.inbound.Close(link.ReasonDone, "") },
		"stale broker":   func(r *rig, _ *host) { r.b.Refuse(errStopping(), true) },
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t)
			office, shop := r.across()
			office.send(ring(1, "shop"))
			shop.next(protocol.ActionRequest)
			cut(r, shop)
			office.fails(protocol.OutcomeUnknown, false)
			office.send(ring(2, "shop"))
			office.fails(protocol.MachineOffline, true)
			shop.conn.Close(link.ReasonDone, "")
			r.settled(1)
		})
	}
}

func TestCancellingCrossesATrunk(t *testing.T) {
	r := newRig(t)
	office, shop := r.across()
	office.send(ring(1, "shop"))
	id := shop.next(protocol.ActionRequest).ID
	office.conn.Signal(1, protocol.SignalCancel)
	if got := shop.next(protocol.ActionAck); got.ID != id || got.Signal != protocol.SignalCancel {
		t.Fatalf("the handler got %+v", got)
	}
	r.settled(2)
}

func TestALinkAtAnotherBrokerTakesCallsOnceItIsUsed(t *testing.T) {
	r := newRig(t)
	id := r.enrol("shop")
	office, old, next := r.connect(r.a, r.enrol("office"), "one"), r.connect(r.a, id, "one"), r.connect(r.b, id, "one")
	office.calls("shop", old)
	r.b.Use(next.session)
	r.heard(r.b, id)
	office.calls("shop", next)
	if old.ousted.Load() {
		t.Fatal("a move was taken for a clone")
	}
	restarted := r.connect(r.a, id, "two")
	r.until("another process ousts the link", next.ousted.Load)
	office.calls("shop", restarted)
}

func TestAReplacedHostGainsNothingAtABrokerThatIsBehind(t *testing.T) {
	r := newRig(t)
	office, stolen := r.connect(r.a, r.enrol("office"), "one"), r.enrol("shop")
	thief := r.connect(r.b, stolen, "thief")
	thief.send(ring(1, "office"))
	office.next(protocol.ActionRequest)

	r.b.cutOff.Store(true)
	id := r.enrol("shop")
	thief.fails(protocol.NotApproved, false)
	office.next(protocol.ActionAck)
	thief.send(ring(2, "office"))
	thief.fails(protocol.MachineOffline, true)

	shop := r.connect(r.a, id, "one")
	r.until("the new host ousts the old", thief.ousted.Load)
	if _, err := r.attach(r.b, stolen, "thief"); !errors.Is(err, registry.ErrSuperseded) {
		t.Fatalf("the old host came back: %v", err)
	}
	office.calls("shop", shop)
}

func TestAFrameOverAnotherBrokersLimitEndsOnlyItsCall(t *testing.T) {
	r := newRig(t)
	r.b.mu.Lock()
	r.b.config.MaxFrame = 64 << 10
	r.b.mu.Unlock()
	office, shop := r.across()
	m := ring(1, "shop")
	m.Payload = make([]byte, 128<<10)
	office.send(m)
	office.fails(protocol.TooLarge, true)
	office.calls("shop", shop)
}

func TestASidecarThatComesBackIsNotShedAgain(t *testing.T) {
	r := newRig(t)
	id := r.enrol("shop")
	old := r.connect(r.a, id, "one")
	r.a.Shed(1, false)
	old.next(protocol.ActionRequest)
	back := r.connect(r.a, id, "one")
	old.conn.Signal(0, protocol.SignalDrain)
	old.next(protocol.ActionAck)
	office := r.connect(r.a, r.enrol("office"), "one")
	for range 20 {
		r.a.Shed(1, false)
		office.next(protocol.ActionRequest)
	}
	r.a.Shed(r.a.Online(), false)
	if got := back.next(protocol.ActionRequest); got.Type != protocol.MsgMove {
		t.Fatalf("when all must go, it got %+v", got)
	}
}

func TestARequestBodyThatBreaksLeavesNoCallBeyondTheTrunk(t *testing.T) {
	r := newRig(t)
	office, shop := r.across()
	request, err := office.conn.SendWithBody(ring(1, "shop"))
	r.must(err)
	answer, err := shop.conn.SendWithBody(&protocol.Message{ID: shop.next(protocol.ActionRequest).ID, Action: protocol.ActionResponse, MayIdle: true})
	r.must(err)
	r.must(answer.Close())
	office.next(protocol.ActionResponse)
	_, err = request.Write([]byte{0, 0}) // half a length, so nothing is passed on
	r.must(err)
	request.Abort()
	r.settled(2)
}
