package access_test

import (
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/protocol"
)

var anyPrinter = frame{Target: target{Type: "printer"}, Type: "print"}

func TestTargets(t *testing.T) {
	t.Parallel()
	m := newMesh(t)
	office, shop := m.join("office"), m.join("shop")
	shop.call(system("update-client-info", clientInfo{Messages: []string{"other"}})).ok()
	shop.offer(device{"old", "scanner"})
	shop.offer(device{"front", "printer"})
	for to, device := range map[target]string{
		{Machine: "shop"}: "", {Machine: "SHOP"}: "", {Machine: "shop", Device: "front"}: "front", {Type: "printer"}: "front",
		{Machine: "shop", Type: "printer"}: "front", {Machine: "shop", Device: "front", Type: "ignored"}: "front",
	} {
		got := passes(office, shop, frame{Target: to, From: target{Machine: "somebody"}, Type: "print", Payload: []byte("hi")})
		meshtest.Equal(t, fmt.Sprint(to), got, frame{
			ID: got.ID, Action: actionRequest, Target: target{Machine: "shop", Device: device}, From: target{Machine: "office"},
			Type: "print", Payload: []byte("hi"),
		})
	}
	for to, text := range map[target]string{
		{}:                                 "invalid target: must specify machine, device, or type",
		{Device: "front"}:                  "invalid target: device requires machine",
		{Machine: "nobody"}:                "target not connected",
		{Machine: "shop", Device: "old"}:   "device not found",
		{Type: "scanner"}:                  "no device of requested type found",
		{Machine: "shop", Type: "scanner"}: "no device of requested type found",
	} {
		got := office.call(frame{Target: to, Type: "print"})
		meshtest.Equal(t, fmt.Sprint(to), got.frame, frame{
			ID: got.ID, Action: actionResponse, Target: target{Machine: "office"}, From: target{Machine: "$system"}, Error: text,
		})
	}
	shop.undisturbed()
}

func TestAMachineHandlesOnlyWhatItIsApprovedFor(t *testing.T) {
	t.Parallel()
	m := newMesh(t)
	office, shop := m.join("office"), m.join("shop")
	m.approve("shop", `{"messages":["scan"]}`).OK()
	office.call(printOn("shop")).fails(notAllowed)
	passes(office, shop, frame{Target: target{Machine: "shop"}, Type: "scan"})
	passes(shop, office, printOn("office"))
	m.approve("shop", `{"messages":[]}`).OK()
	passes(office, shop, printOn("shop"))
}

func TestAnswersFindTheirCallers(t *testing.T) {
	t.Parallel()
	m := newMesh(t)
	one, two, shop := m.join("one"), m.join("two"), m.join("shop")
	first := one.start(printOn("shop")) // both callers choose the same ID
	fromOne := shop.next()
	second := two.start(printOn("shop"))
	fromTwo := shop.next()

	two.send(frame{ID: fromOne.ID, Action: actionResponse, Payload: []byte("not asked")})
	two.sync()
	shop.send(frame{ID: fromTwo.ID, Action: actionResponse, Error: "out of paper"})
	two.wait(second).fails("out of paper")
	for range 2 {
		shop.send(frame{ID: fromOne.ID, Action: actionResponse, Payload: []byte("printed")})
	}
	meshtest.Equal(t, "the answer", string(one.wait(first).ok().Payload), "printed")

	two.start(printOn("shop"))
	orphan := shop.next()
	two.close()
	meshtest.Until(t, "the caller has gone", func() bool { return !m.record("two").Online })
	two = m.connect(two.identity)
	shop.send(frame{ID: orphan.ID, Action: actionResponse})
	for _, c := range []*client{shop, one, two} {
		c.undisturbed()
	}
}

func TestAcksGainTimeAndSilenceEndsACall(t *testing.T) {
	t.Parallel()
	m := newMesh(t, withTimeout(time.Second))
	office, shop := m.join("office"), m.join("shop")
	acked := office.start(printOn("shop"))
	slow, slowID := shop.next(), office.lastID
	silent := office.start(printOn("shop"))
	late := shop.next()
	meshtest.Until(t, "the later call, which gets no ack, times out", func() bool {
		shop.send(frame{ID: slow.ID, Action: actionAck})
		return len(silent) > 0
	})
	shop.send(frame{ID: slow.ID, Action: actionResponse})
	office.wait(acked).ok()
	office.wait(silent).fails("request timeout")
	meshtest.Equal(t, "the ID of an ack", meshtest.Receive(t, "an ack", office.acks).ID, slowID)
	shop.send(frame{ID: late.ID, Action: actionResponse})
	shop.undisturbed()
	office.undisturbed()
}

func TestCallsToATypeSpreadAndAreDeliveredOnce(t *testing.T) {
	t.Parallel()
	m := newMesh(t)
	office, one, two := m.join("office"), m.join("one"), m.join("two")
	one.offer(device{"front", "printer"})
	two.offer(device{"front", "printer"})
	answers := []chan frame{office.start(anyPrinter), office.start(anyPrinter)}
	one.next()
	two.send(frame{ID: two.next().ID, Action: actionResponse})
	one.close()
	meshtest.Equal(t, "the errors", office.wait(answers[0]).Error+office.wait(answers[1]).Error, "target not connected")
	two.undisturbed()
	for range 3 {
		passes(office, two, anyPrinter)
	}
}

func TestACallThatWasNotDeliveredMovesOn(t *testing.T) {
	t.Parallel()
	m := newMesh(t)
	office, shop := m.join("office"), m.Join("shop", nil, unsealed)
	shop.Offer("dead", "printer", "print", "http://"+meshtest.FreeAddress(t))
	shop.Offer("live", "printer", "print", meshtest.App(t, meshtest.Echo))
	for range 4 {
		meshtest.Equal(t, "who answers", office.call(anyPrinter).ok().From, target{Machine: "shop", Device: "live"})
	}
}

func TestAQconnClientCallsASidecar(t *testing.T) {
	t.Parallel()
	m := newMesh(t)
	office, shop := m.join("office"), m.Join("shop", nil, unsealed)
	app := meshtest.App(t, func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		if string(body) == "jam" {
			http.Error(w, "paper jam", http.StatusConflict)
			return
		}
		_, _ = fmt.Fprintf(w, "%s %s %s %s", r.Method, r.Header.Get("Qmesh-From"), r.Header.Values("Qmesh-Unsealed"), body)
	})
	shop.Offer("front", "printer", "print", app)
	request := printOn("shop")
	for _, body := range []string{"", "\x00\xff", strings.Repeat("large", 40_000)} {
		request.Payload = []byte(body)
		meshtest.Equal(t, "the answer", string(office.call(request).ok().Payload), "POST office [true] "+body)
	}
	sealed := m.Join("till", nil, unsealed).Call("shop/print", "sealed", "Qmesh-Unsealed", "true").OK()
	meshtest.Equal(t, "a sidecar's call", []string{sealed.Body, sealed.Header.Get("Qmesh-Unsealed")}, []string{"POST till [] sealed", ""})
	request.Payload = []byte("jam")
	meshtest.Contains(t, office.call(request).Error, "paper jam")
	office.call(frame{Target: target{Machine: "shop"}, Type: "scan"}).fails("unknown message type")

	m.Join("sealed", nil).Offer("front", "printer", "print", app)
	office.call(printOn("sealed")).fails(notAllowed)
}

func TestASidecarCallsAQconnClient(t *testing.T) {
	t.Parallel()
	m := newMesh(t)
	office, shop := m.Join("office", nil, unsealed), m.join("shop")
	shop.offer(device{"front", "printer"})
	replies := make(chan meshtest.Reply, 1)
	for address, body := range map[string]string{"shop": "", "shop:front": "\x00\xff", "@printer": strings.Repeat("large", 40_000)} {
		go func() { replies <- office.Call(address+"/print", body) }()
		got := shop.next()
		meshtest.Equal(t, "the request", []string{got.From.Machine, got.Type, string(got.Payload)}, []string{"office", "print", body})
		shop.send(frame{ID: got.ID, Action: actionResponse, Payload: got.Payload})
		reply := meshtest.Receive(t, "the answer", replies).OK()
		meshtest.Equal(t, "the answer", []string{reply.Header.Get("Qmesh-From"), reply.Body}, []string{"shop", body})
		meshtest.Equal(t, "its mark", reply.Header.Get("Qmesh-Unsealed"), "true")
	}
	go func() { replies <- office.Call("shop/print", "") }()
	shop.send(frame{ID: shop.next().ID, Action: actionResponse, Error: "out of paper"})
	meshtest.Contains(t, meshtest.Receive(t, "the answer", replies).Fails(protocol.HandlerFailed).Message, "out of paper")

	office.Call("shop/print", strings.Repeat("x", 10<<20)).Fails(protocol.TooLarge)
	m.Join("sealed", nil).Call("shop/print", "").Fails(protocol.UnsealedPeer)
	shop.undisturbed()
}
