package calls

import (
	"cmp"
	"context"
	"errors"
	"io"
	"sync"
	"sync/atomic"
	"time"

	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/http1"
	"github.com/qmesh/qmesh/protocol/link"
	"github.com/qmesh/qmesh/protocol/seal"
	"github.com/qmesh/qmesh/sidecar/internal/envelope"
	"github.com/qmesh/qmesh/sidecar/internal/places"
	"github.com/qmesh/qmesh/sidecar/internal/session"
)

// flight is one attempt at a call. While its answer streams, it is that answer's http1.Stream.
type flight struct {
	out     session.Outgoing
	request *http1.Request
	sealed  *seal.Call
	// frameLimit is asked for once, since it falls when the machine loses its approval.
	frameLimit int

	pumps   sync.WaitGroup
	sent    chan error // yields when the request's stream has ended
	early   *headStart
	allSent atomic.Bool
	farEnd  time.Duration // as the answer's head gives it

	http1.Stream
	allRead atomic.Bool
	unwatch func() bool
	ending  sync.Once
	place   *places.Place
}

// sendSealed waits out the moment in which this machine and the broker disagree on its name, and no handshake verifies.
func (o *outbound) sendSealed(ctx context.Context, s *session.Session, m *protocol.Message) (*http1.Response, error) {
	const longestPause = time.Second
	for pause := 10 * time.Millisecond; ; pause *= 2 {
		resp, err := o.sealAndFly(ctx, s, m)
		if _, safe := errors.AsType[undelivered](err); !safe || !errors.Is(err, protocol.UnsealedPeer) || pause > longestPause || !s.Renaming() {
			return resp, err
		}
		select {
		case <-time.After(pause):
		case <-ctx.Done():
			return nil, context.Cause(ctx)
		}
	}
}

// sealAndFly shakes hands again if the receiver has lost the keys, as it does by a restart.
func (o *outbound) sealAndFly(ctx context.Context, s *session.Session, m *protocol.Message) (resp *http1.Response, err error) {
	const attempts = 3
	for range attempts {
		var sealed *seal.Call
		o.watch.enter(sealing)
		if sealed, err = o.beginSealed(ctx, s, m); err != nil {
			return nil, err
		}
		o.watch.enter(awaitingAnswer)
		f := &flight{frameLimit: s.FramePayload()}
		if err = o.takeOff(f, s, m, sealed, nil); err != nil {
			return nil, err
		}
		if resp, err = o.land(ctx, f); !errors.Is(err, errResealed) {
			break
		}
		o.keys.Forget(sealed)
	}
	return resp, err
}

// takeOff sends the request, and does not block. After an error nothing was sent.
func (o *outbound) takeOff(f *flight, s *session.Session, m *protocol.Message, sealed *seal.Call, watcher session.Watcher) error {
	head := &envelope.Head{Method: o.Method, Path: []byte(o.Target), Header: o.Header, Upgrade: []byte(o.Upgrade), App: o.app}
	head.Expects = o.ContinueWait > 0
	packed := envelope.Pack(head, feeding(&o.place, o.Content), f.frameLimit, &sealed.Request)
	m.Payload, m.Enveloped = packed.Payload, true
	f.request, f.sealed, f.early = o.Request, sealed, o.early
	f.allSent.Store(!packed.NeedsStream())
	err := s.Send(&f.out, m, packed.NeedsStream(), watcher)
	if err == nil && packed.NeedsStream() {
		f.pump(packed)
	}
	return err
}

// land blocks for the head of the answer.
func (o *outbound) land(ctx context.Context, f *flight) (*http1.Response, error) {
	resp, err := f.await(ctx)
	o.farEnd = f.farEnd
	if err != nil || resp.Stream == nil {
		f.Close()
		return resp, err
	}
	if resp.Tunnels(o.Request) {
		resp.Sent = f.sent
	}
	f.Stream, f.place = resp.Stream, &o.place
	if mayIdle, endless := lasts(o.Request, resp); mayIdle {
		f.Stream = watchedStream{f.Stream, f.place}
		f.place.Lasts(endless, func() { f.out.Close(false, errStopping) })
	}
	resp.Stream = f
	return resp, nil
}

func (f *flight) await(ctx context.Context) (*http1.Response, error) {
	m, body, err := f.out.Response(ctx)
	if err != nil {
		return nil, err
	}
	if m.Err() != nil {
		return nil, f.failure(m)
	}
	if body != nil {
		f.unwatch = context.AfterFunc(ctx, func() { f.out.Close(false, context.Cause(ctx)) })
	}
	head, content, err := envelope.Unpack(m.Payload, source(body), &f.sealed.Answer)
	if errors.Is(err, seal.ErrBroken) || err == nil && head.Failure != nil {
		return nil, errForgedAnswer
	}
	if err != nil {
		return nil, cmp.Or[error](f.out.Err(), protocol.Errorf(protocol.HandlerFailed, "the answer is malformed or broke off"))
	}
	f.farEnd = head.Took
	resp := &http1.Response{Status: head.Status, Reason: string(head.Reason), Header: head.Header, Upgrade: string(head.Upgrade), Content: content}
	if err := resp.Check(f.request); err != nil {
		return nil, protocol.Errorf(protocol.HandlerFailed, "the answer is malformed: %v", err)
	}
	f.allRead.Store(content.Stream == nil)
	return resp, nil
}

var errForgedAnswer = protocol.Errorf(protocol.OutcomeUnknown, "the answer's seal does not verify, so it is refused").
	WithHint("the call may have run; something between the two machines may be tampering")

// failure returns the error that a response reports, with the text that the receiver has sealed.
func (f *flight) failure(m *protocol.Message) error {
	if m.Handshake && m.Undelivered && !f.out.Accepted() {
		return errResealed
	}
	if m.Enveloped {
		head, _, err := envelope.Unpack(m.Payload, nil, &f.sealed.Answer)
		if err != nil || head.Failure == nil || head.Failure.Code != m.Code {
			return errForgedAnswer
		}
		m.Error, m.Hint, f.farEnd = head.Failure.Message, head.Failure.Hint, head.Took
	}
	return failure(m, f.out.Accepted())
}

// source keeps a missing body a nil interface.
func source(body *link.BodyReader) envelope.Source {
	if body == nil {
		return nil
	}
	return body
}

// Next implements http1.Stream.
func (f *flight) Next() ([]byte, error) {
	piece, err := f.Stream.Next()
	if errors.Is(err, io.EOF) {
		f.allRead.Store(true)
	} else if err != nil {
		err = cmp.Or(f.out.Err(), err)
	}
	return piece, err
}

// Close implements http1.Stream.
func (f *flight) Close() {
	if f.unwatch != nil {
		f.unwatch()
	}
	f.out.Close(f.allRead.Load() && f.allSent.Load(), nil)
	f.pumps.Wait()
	if f.place != nil {
		f.ending.Do(f.early.end)
		f.place.Release()
	}
}

// Abandon is for a two-way stream whose app has gone. The far end delivers the rest of what it sent, and then ends it.
func (f *flight) Abandon() { f.out.Abandon() }
