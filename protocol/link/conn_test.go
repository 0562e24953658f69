package link

import (
	"bytes"
	"context"
	"errors"
	"math"
	"runtime"
	"testing"
	"time"

	"github.com/qmesh/qmesh/protocol"
)

type arrival struct {
	*protocol.Message
	body *BodyReader
}

// end is one side of a link, with what has come to it.
type end struct {
	*Conn
	t        *testing.T
	arrivals chan arrival
	ended    chan struct{}
}

func newEnd(t *testing.T, conn *Conn) *end {
	return &end{Conn: conn, t: t, arrivals: make(chan arrival, 1024), ended: make(chan struct{})}
}

func (e *end) run() {
	defer close(e.ended)
	defer context.AfterFunc(e.t.Context(), func() { e.Close(ReasonDone, "the test is over") })()
	_ = e.Run(func(m *protocol.Message, body *BodyReader) { e.arrivals <- arrival{m, body} })
}

func (e *end) next() arrival {
	e.t.Helper()
	return receive(e.t, "a frame", e.arrivals)
}

func (e *end) endsWith(reason Reason, remote bool) {
	e.t.Helper()
	receive(e.t, "the link ends", e.ended)
	cause := context.Cause(e.Context())
	if closed, ok := errors.AsType[*CloseError](cause); !ok || closed.Reason != reason || closed.Remote != remote {
		e.t.Fatalf("want reason %d, remote %v; got %#v", reason, remote, cause)
	}
}

func request(id uint64, size int) *protocol.Message {
	return &protocol.Message{ID: id, Action: protocol.ActionRequest, Payload: make([]byte, size)}
}

// connect returns a link that has carried its first frame.
func (h *hub) connect(transport Transport) (client, server *end) {
	h.t.Helper()
	conn, err := h.dial(h.t.Context(), transport, protocol.ALPNQmesh)
	must(h.t, err)
	client = newEnd(h.t, conn)
	go client.run()
	h.t.Cleanup(func() { <-client.ended })
	must(h.t, client.Send(request(1, 0)))
	server = receive(h.t, "the link", h.accepted)
	server.next()
	return client, server
}

func TestThePeerLearnsTheFirstReasonForClosing(t *testing.T) {
	t.Parallel()
	onBothTransports(t, func(t *testing.T, transport Transport) {
		client, server := newHub(t).connect(transport)
		server.Close(ReasonRevoked, "client revoked")
		server.Close(ReasonDone, "too late")
		client.endsWith(ReasonRevoked, true)
		if client.Send(request(2, 0)) == nil {
			t.Fatal("a link that has ended took a frame")
		}
	})
}

func TestAFramePastTheLimitClosesTheLink(t *testing.T) {
	t.Parallel()
	onBothTransports(t, func(t *testing.T, transport Transport) {
		client, server := newHub(t).connect(transport)
		server.SetFrameLimit(10 << 10)
		must(t, client.Send(request(2, 9<<10)))
		server.next()
		must(t, client.Send(request(3, 10<<10)))
		client.endsWith(ReasonTooLarge, true)
	})
}

func TestAnUnreadBodyHoldsUpNeitherFramesNorOtherBodies(t *testing.T) {
	t.Parallel()
	onBothTransports(t, func(t *testing.T, transport Transport) {
		client, server := newHub(t).connect(transport)
		unread, err := client.SendWithBody(request(2, 0))
		must(t, err)
		written := make(chan error, 1)
		go func() { written <- unread.WritePiece(make([]byte, 2*maxStreamWindow)) }()
		defer server.next().body.Close()

		large := request(3, 0)
		large.Payload = bytes.Repeat([]byte("body"), 16<<10)
		must(t, client.SendSystem(large, protocol.MaxInline))
		got := server.next()
		payload, err := SystemPayload(got.Message, got.body, 1<<20)
		if must(t, err); got.body == nil || !bytes.Equal(payload, large.Payload) {
			t.Fatal("the second body did not come whole, on a stream")
		}
		unread.Abort()
		if receive(t, "the write ends", written) == nil {
			t.Fatal("a body that nobody read was taken whole")
		}
	})
}

func TestAFloodOfStreamsBeforeApprovalClosesTheLink(t *testing.T) {
	t.Parallel()
	onBothTransports(t, func(t *testing.T, transport Transport) {
		client, server := newHub(t).connect(transport)
		server.RefuseBodies(true)
		for range maxRefusedStreams + 1 {
			stream, err := client.carrier.open(t.Context())
			must(t, err)
			_, _ = stream.Write([]byte{0}) // the server may have refused it already
		}
		server.endsWith(ReasonBusy, false)
	})
}

func TestAPeerWithoutHeartbeatsIsDroppedAndOneWithThemIsKept(t *testing.T) {
	t.Parallel()
	const interval = 100 * time.Millisecond
	h := newHub(t)
	for _, transport := range []Transport{QUIC, TCP} {
		lively, kept := h.connect(transport)
		lively.SendHeartbeats(interval)
		kept.ExpectHeartbeats(interval)
		_, dropped := h.connect(transport)
		dropped.ExpectHeartbeats(interval)
		defer func() {
			dropped.endsWith(ReasonSilent, false)
			if !kept.Answers(patience) {
				t.Errorf("the lively link over %s ended: %v", transport, context.Cause(kept.Context()))
			}
		}()
	}
}

func TestOnlyALinkThatEndsInSilenceIsStaggered(t *testing.T) {
	t.Parallel()
	const interval = 100 * time.Millisecond
	onBothTransports(t, func(t *testing.T, transport Transport) {
		h := newHub(t)
		told, server := h.connect(transport)
		told.SendHeartbeats(time.Hour)
		server.Close(ReasonShutdown, "stopping")
		told.endsWith(ReasonShutdown, true)
		idle, _ := h.connect(transport)
		idle.ExpectHeartbeats(interval)
		idle.endsWith(ReasonSilent, false)
		if told.Stagger() != 0 || idle.Stagger() != interval {
			t.Fatalf("got %v for a link that was closed, and %v for a silent one", told.Stagger(), idle.Stagger())
		}
	})
}

func TestAPongSaysHowLongTheCrowdNeedsToComeBack(t *testing.T) {
	t.Parallel()
	h := newHub(t)
	h.crowd.links.Add(998)
	first, _ := h.connect(QUIC)
	second, _ := h.connect(TCP)
	want := (1000 * returnCost / time.Duration(runtime.NumCPU())).Truncate(time.Millisecond)
	for _, machine := range []*end{first, second} {
		if !machine.Answers(patience) || machine.Spread() != want {
			t.Errorf("got %v, want %v", machine.Spread(), want)
		}
	}
	if first.notePong(math.MaxUint64); first.Spread() != maxSpread {
		t.Errorf("a hostile broker can ask for %v", first.Spread())
	}
}

func TestAnIdleLinkKeepsNoWriterAndNoAcceptorAndGetsThemBack(t *testing.T) {
	t.Parallel()
	client, server := newHub(t).connect(QUIC)
	server.RefuseBodies(true)
	server.RefuseBodies(false)
	for id := range uint64(2 * busyBatches) {
		must(t, server.Send(request(id, 1000)))
		client.next()
	}
	client.ping()
	eventually(t, "the link rests", func() bool {
		server.outbox.mu.Lock()
		defer server.outbox.mu.Unlock()
		server.acceptor.mu.Lock()
		defer server.acceptor.mu.Unlock()
		return !server.outbox.started && server.outbox.gathered.Cap() == 0 && server.acceptor.stop == nil
	})

	for _, pair := range [][2]*end{{client, server}, {server, client}} {
		must(t, pair[0].SendSystem(request(100, 64<<10), protocol.MaxInline))
		got := pair[1].next()
		payload, err := SystemPayload(got.Message, got.body, 1<<20)
		if must(t, err); got.body == nil || len(payload) != 64<<10 {
			t.Fatalf("after a rest, %d bytes of a body came", len(payload))
		}
	}
}
