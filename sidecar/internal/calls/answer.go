package calls

import (
	"errors"
	"sync"

	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/http1"
	"github.com/qmesh/qmesh/sidecar/internal/envelope"
)

// maxErrorText is how much of a handler's answer a qconn client gets as its error, and of any error's text.
const maxErrorText = 512

var errInterrupted = protocol.Errorf(protocol.OutcomeUnknown, "the other machine was suspended during the call, or its clock jumped").
	WithHint("the call may have run; check before you send it again")

func (in *inbound) answerSealed(resp *http1.Response, limit int) error {
	if in.sealed.Interrupted() {
		return errInterrupted
	}
	head := &envelope.Head{Status: resp.Status, Reason: []byte(resp.Reason), Header: resp.Header.EndToEnd(), Upgrade: []byte(resp.Upgrade)}
	head.Took = in.timeToTell()
	content, m := resp.Content, &protocol.Message{Enveloped: true}
	mayIdle, endless := lasts(&in.request, resp)
	if mayIdle {
		m.MayIdle, content.Stream = true, watchedStream{content.Stream, &in.place}
		in.place.Lasts(endless, func() { in.Cut(errStopping) })
	}
	if endless {
		m.Signal = protocol.SignalEndless
	}
	packed := envelope.Pack(head, content, limit, &in.sealed.Answer)
	if m.Payload = packed.Payload; !packed.NeedsStream() {
		in.Respond(m)
		return nil
	}
	sent := func() error { return nil }
	if resp.Sent != nil {
		sent = sync.OnceValue(func() error { return <-resp.Sent })
		// A handler that never closes would keep the stream for good. It is hung up on once it has all that was sent.
		in.OnLeft(func() {
			_ = sent() // a fault ends the stream as well
			resp.Close()
		})
	}
	w, err := in.RespondWithBody(m)
	if err == nil {
		err = packed.Send(w, nil)
	}
	if err == nil {
		err = sent()
	}
	return err
}

// fail reports an error. Its text may quote the call or an app, so of a sealed call the broker sees only the code.
func (in *inbound) fail(err error) {
	if in.sealed != nil && in.sealed.Interrupted() {
		in.Respond(protocol.Failure(in.ID, errInterrupted))
		return
	}
	e := protocol.AsError(err)
	e = &protocol.Error{Code: e.Code, Message: protocol.Clip(e.Message, maxErrorText), Hint: protocol.Clip(e.Hint, maxErrorText)}
	m := protocol.Failure(in.ID, e)
	_, m.Undelivered = errors.AsType[undelivered](err)
	if in.sealed != nil && in.sealed.Opened() {
		m.Error, m.Hint = "the answer broke off", ""
		if !in.answered {
			m.Error, m.Enveloped = "the cause is sealed", true
			head := &envelope.Head{Failure: e, Took: in.timeToTell()}
			m.Payload = envelope.Pack(head, http1.Content{}, in.Session.FramePayload(), &in.sealed.Answer).Payload
		}
	}
	in.Respond(m)
}
