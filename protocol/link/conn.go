package link

import (
	"context"
	"crypto/tls"
	"errors"
	"io"
	"math"
	"net"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"github.com/qmesh/qmesh/protocol"
)

// farewellPatience is how long a closing TCP link waits for the peer to read the reason.
const farewellPatience = 500 * time.Millisecond

// Handler takes each frame, with its body if it has one. It runs on the link's only reader, so it must not block. It
// owns the body, and must close it.
type Handler func(m *protocol.Message, body *BodyReader)

// Conn is one link. Whoever gets one must call Run or Discard, which release it.
type Conn struct {
	carrier   carrier
	transport Transport
	alpn      string
	shortcut  func(*protocol.Message) bool

	ctx    context.Context // ends, with the first reason, when the link does
	cancel context.CancelCauseFunc

	frameLimit atomic.Int64
	outbox     outbox
	inbound    inboundBodies
	windows    windows
	acceptor   acceptor
	pulse      pulse
	gauge      gauge
	traffic    *Traffic
	crowd      *crowd       // on the listening side
	spread     atomic.Int64 // on the dialling side, in milliseconds
}

func newConn(carrier carrier, transport Transport) *Conn {
	c := &Conn{carrier: carrier, transport: transport, alpn: carrier.tlsState().NegotiatedProtocol}
	c.ctx, c.cancel = context.WithCancelCause(context.Background())
	c.inbound.conn = c
	c.Meter(new(Traffic))
	c.outbox.wake = make(chan struct{}, 1)
	c.frameLimit.Store(math.MaxInt32)
	return c
}

// Transport returns what carries the link.
func (c *Conn) Transport() Transport { return c.transport }

// IsQconn reports whether the peer speaks the plain qconn wire.
func (c *Conn) IsQconn() bool { return c.alpn == protocol.ALPNQconn }

// TLS returns the result of the handshake.
func (c *Conn) TLS() tls.ConnectionState { return c.carrier.tlsState() }

// LocalAddr returns the address of this side's socket.
func (c *Conn) LocalAddr() net.Addr { return c.carrier.localAddr() }

// RemoteAddr returns the peer's address, which can change when a NAT does.
func (c *Conn) RemoteAddr() net.Addr { return c.carrier.remoteAddr() }

// SetFrameLimit sets the largest frame that the peer may send. It holds at once, also for a frame half read.
func (c *Conn) SetFrameLimit(size int) { c.frameLimit.Store(int64(size)) }

// SetShortcut has each frame with no body offered to take before the Handler gets it. The message and its payload are only
// lent to take, which saves the copy, and it reports whether it has dealt with them. It must come before Run.
func (c *Conn) SetShortcut(take func(lent *protocol.Message) bool) { c.shortcut = take }

// Context ends when the link does. Its cause is the first reason: a *CloseError, or the transport's error.
func (c *Conn) Context() context.Context { return c.ctx }

// Close ends the link and tells the peer why. It does not block, and frames that are still queued may be lost.
func (c *Conn) Close(reason Reason, text string) {
	c.cancel(&CloseError{Reason: reason, Text: text})
}

// Discard releases a link on which Run was never called.
func (c *Conn) Discard() {
	c.Close(ReasonDone, "unused")
	c.carrier.close(&CloseError{Text: "unused"})
}

// Run passes frames to handle until the link ends, and returns the cause of its Context. It reads on its caller's
// goroutine, and an idle link needs no other, since a broker pays for each stack as often as it has machines.
func (c *Conn) Run(handle Handler) error {
	var tasks sync.WaitGroup
	// On TCP the reason travels as a frame, so a link that is closed at once still needs its first stream.
	lingering, stopLingering := context.WithCancel(context.Background())
	c.startAccepting(&tasks)
	tasks.Add(1)
	context.AfterFunc(c.ctx, func() {
		defer tasks.Done()
		c.release(lingering)
	})
	if stream, err := c.carrier.control(lingering); err != nil {
		c.fail(err)
	} else {
		c.outbox.setWriter(func() { tasks.Go(func() { c.write(lingering, stream) }) })
		c.fail(c.read(stream, handle))
		if c.owesFarewell() {
			_, _ = io.Copy(io.Discard, stream) // until the peer hangs up, which shows that it has read the reason
		}
	}
	stopLingering()
	tasks.Wait()
	return context.Cause(c.ctx)
}

// release closes the transport of a link that has ended, which stops its reader. No task starts after it.
func (c *Conn) release(lingering context.Context) {
	if c.owesFarewell() {
		c.outbox.replace(c.reason().frame(), c.alpn)
		awaitHangUp(lingering)
	}
	c.carrier.close(c.reason())
	c.outbox.setWriter(nil)
	c.stopAccepting()
	c.inbound.closeAll()
	c.pulse.stop()
}

// awaitHangUp waits in steps, and lets the others run after each. A process that is starved or stopped for the whole of
// its patience would else close the link before its own writer has sent the reason.
func awaitHangUp(lingering context.Context) {
	const steps = 10
	for range steps {
		select {
		case <-lingering.Done():
			return
		case <-time.After(farewellPatience / steps):
			runtime.Gosched()
		}
	}
}

func (c *Conn) read(stream io.Reader, handle Handler) error {
	frames := protocol.NewFrameReader(heardReader{stream, &c.pulse}, func() int { return int(c.frameLimit.Load()) })
	for m := new(protocol.Message); ; {
		frame, err := frames.Next()
		switch {
		case c.ctx.Err() != nil:
			return nil
		case errors.Is(err, protocol.ErrFrameTooLarge):
			return &CloseError{Reason: ReasonTooLarge, Text: err.Error()}
		case errors.Is(err, protocol.ErrMalformedFrame):
			return &CloseError{Reason: ReasonMalformed, Text: err.Error()}
		case err != nil:
			return err
		}
		c.traffic.Received.Add(int64(len(frame)))
		if protocol.DecodeInto(m, frame, c.alpn) != nil {
			return &CloseError{Reason: ReasonMalformed, Text: "malformed frame: a field has the wrong type, or comes twice"}
		}
		if err := c.dispatch(m, handle); err != nil {
			return err
		}
		m.Payload, m.Error, m.Hint = nil, "", "" // so that an idle link keeps nothing large
	}
}

func (c *Conn) dispatch(m *protocol.Message, handle Handler) error {
	switch {
	case m.Signal == protocol.SignalClose:
		return &CloseError{Reason: Reason(m.ID), Text: m.Error, Remote: true}
	case m.Signal == protocol.SignalPing:
		c.pong()
		c.restAccepting()
	case m.Signal == protocol.SignalPong:
		c.notePong(m.ID)
		c.gauge.hear(verdict(m.Type))
	case m.Signal == protocol.SignalRead:
		c.windows.hear(m)
	case m.Body == 0:
		c.inbound.company.note(m)
		if c.shortcut == nil || !c.shortcut(m) {
			handle(m.Clone(), nil)
		}
	default:
		c.expectBodies()
		body, err := c.inbound.announce(m.Body)
		if err != nil {
			return err
		}
		handle(m.Clone(), body)
	}
	return nil
}

func (c *Conn) fail(err error) {
	if _, stated := errors.AsType[*CloseError](err); !stated && err != nil {
		err = c.carrier.explain(err)
	}
	c.cancel(err)
}

// reason returns what to tell the peer about a link that has ended.
func (c *Conn) reason() *CloseError {
	if reason, ok := errors.AsType[*CloseError](context.Cause(c.ctx)); ok {
		return reason
	}
	return &CloseError{Reason: ReasonDone, Text: "closed", Remote: true}
}

func (c *Conn) owesFarewell() bool { return c.transport == TCP && !c.reason().Remote }
