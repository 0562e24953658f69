package session

import (
	"context"
	"crypto/tls"
	"errors"
	"net"
	"sync"
	"testing"
	"time"

	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/link"
	"github.com/qmesh/qmesh/protocol/pki"
)

var errLost = protocol.Errorf(protocol.OutcomeUnknown, "the link broke")

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func receive[T any](t *testing.T, what string, from <-chan T) (value T) {
	t.Helper()
	select {
	case value = <-from:
	case <-time.After(30 * time.Second):
		t.Fatal("never came: " + what)
	}
	return value
}

// end is one of two sessions that face each other, with no broker between them.
type end struct {
	*Session
	requests chan *Incoming
	closed   chan struct{}
}

func newPair(t *testing.T) (near, far *end) {
	t.Parallel()
	ca, err := pki.DeriveTokenKey("a token for a test").CA()
	must(t, err)
	cert, err := ca.ServerCertificate(time.Now())
	must(t, err)
	alpn := []string{protocol.ALPNQmesh}
	listener := &link.Listener{TLS: &tls.Config{NextProtos: alpn, Certificates: []tls.Certificate{*cert}}}
	listener.TCP, err = new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0")
	must(t, err)
	var tasks sync.WaitGroup
	t.Cleanup(tasks.Wait)
	run := func(conn *link.Conn) *end {
		e := &end{requests: make(chan *Incoming, 8), closed: make(chan struct{})}
		e.Session = New(conn, "the other end", nil, func(in *Incoming) { e.requests <- in })
		conn.RefuseBodies(false)
		context.AfterFunc(t.Context(), func() { conn.Close(link.ReasonDone, "the test is over") })
		tasks.Go(func() {
			defer close(e.closed)
			_ = conn.Run(e.Handle)
			e.Close(errLost)
		})
		return e
	}
	accepted := make(chan *link.Conn, 1)
	tasks.Go(func() { _ = listener.Serve(t.Context(), func(conn *link.Conn) { accepted <- conn }) })
	socket, err := new(net.Dialer).DialContext(t.Context(), "tcp", listener.TCP.Addr().String())
	must(t, err)
	dialled, err := link.DialTCP(t.Context(), socket, &tls.Config{NextProtos: alpn, InsecureSkipVerify: true})
	must(t, err)
	return run(dialled), run(receive(t, "the link", accepted))
}

// bell is a Watcher that panics if it is woken twice.
type bell chan struct{}

func (b bell) Wake() { close(b) }

func (e *end) call(t *testing.T, payload string) (*Outgoing, bell) {
	t.Helper()
	out, woken := new(Outgoing), make(bell)
	must(t, e.Send(out, &protocol.Message{Payload: []byte(payload)}, false, woken))
	t.Cleanup(func() { out.Close(false, nil) })
	return out, woken
}

func TestBothEndsCallAtOnceWithTheSameIDs(t *testing.T) {
	near, far := newPair(t)
	there, thereWoken := near.call(t, "there")
	back, backWoken := far.call(t, "back")
	for _, e := range []*end{near, far} {
		in := receive(t, "a request", e.requests)
		in.Respond(&protocol.Message{Payload: in.Payload})
		in.End()
	}
	receive(t, "an answer", thereWoken)
	receive(t, "an answer", backWoken)
	for want, out := range map[string]*Outgoing{"there": there, "back": back} {
		if m, _, err := out.Response(t.Context()); err != nil || !out.IsWhole() || string(m.Payload) != want {
			t.Errorf("the call %q got %v, %v", want, m, err)
		}
	}
}

func TestACallerThatLeavesEndsAllThatWaitsOnTheCall(t *testing.T) {
	near, far := newPair(t)
	out, callerWoken := near.call(t, "")
	in := receive(t, "the request", far.requests)
	defer in.End()
	handlerWoken, first, second, late := make(bell), make(bell), make(bell), make(bell)
	in.Watch(handlerWoken)
	after := in.Context().(*callContext).AfterFunc
	if stop := after(func() { t.Error("a function ran after it was stopped") }); !stop() || stop() {
		t.Error("stop does not report true, and then false")
	}
	stopFirst := after(first.Wake)
	after(second.Wake)

	out.Close(false, nil)
	for _, woken := range []bell{callerWoken, handlerWoken, first, second} {
		receive(t, "the end of the call", woken)
	}
	in.Watch(late)
	receive(t, "the end of the call, for a late watcher", late)
	if stopFirst() || in.Context().Err() == nil {
		t.Error("the call has not ended")
	}
}

func TestALostLinkFailsItsCallsAndWaitsForThoseItHandles(t *testing.T) {
	near, far := newPair(t)
	out, woken := near.call(t, "")
	in := receive(t, "the request", far.requests)
	far.conn.Close(link.ReasonShutdown, "gone")
	receive(t, "the failure", woken)
	if _, _, err := out.Response(t.Context()); !errors.Is(err, errLost) {
		t.Errorf("the call got %v", err)
	}
	if _, err := near.Start(new(protocol.Message), false); !errors.Is(err, ErrOver) {
		t.Errorf("a later call got %v", err)
	}
	receive(t, "the end of the handler's context", in.Context().Done())
	if isClosed(far.closed) {
		t.Error("the session has closed under a call that it handles")
	}
	in.End()
	receive(t, "the end of the session", far.closed)
}

func TestADrainKeepsOpenCallsAndTakesNoNewOne(t *testing.T) {
	near, far := newPair(t)
	out, woken := near.call(t, "open")
	in := receive(t, "the request", far.requests)
	far.Drain()
	receive(t, "the drain", near.Retired())
	if _, err := near.Start(new(protocol.Message), false); !errors.Is(err, ErrOver) {
		t.Errorf("a new call got %v", err)
	}
	in.Respond(new(protocol.Message))
	in.End()
	if receive(t, "the answer", woken); !out.IsWhole() {
		t.Errorf("the open call got %v", out.Err())
	}
}

func TestARefusalStandsAlthoughTheBodyIsAskedForAfterIt(t *testing.T) {
	near, far := newPair(t)
	out, err := near.Start(new(protocol.Message), true)
	must(t, err)
	defer out.Close(false, nil)
	in := receive(t, "the request", far.requests)
	in.Refuse(protocol.Errorf(protocol.Busy, "try another"))
	in.Accept()
	in.End()
	far.call(t, "what follows both")
	receive(t, "the later request", near.requests).End()
	if out.Accepted() {
		t.Error("a call that may be on its way to another device gives its body up")
	}
}
