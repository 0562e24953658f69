package calls

import (
	"errors"

	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/http1"
	"github.com/qmesh/qmesh/sidecar/internal/envelope"
)

// maxErrorText is how much of a handler's answer a qconn client gets as its error, and of any error's text.
const maxErrorText = 512

func (in *inbound) answerSealed(req *http1.Request, resp *http1.Response) error {
	head := &envelope.Head{Status: resp.Status, Reason: []byte(resp.Reason), Header: resp.Header.EndToEnd(), Upgrade: []byte(resp.Upgrade)}
	packed := envelope.Pack(head, resp.Content, in.Session.FramePayload(), &in.sealed.Answer)
	m := &protocol.Message{Payload: packed.Payload, Enveloped: true}
	if !packed.NeedsStream() {
		in.Respond(m)
		return nil
	}
	// A body of unknown length is a stream of events or the like, which may pause for as long as it wants.
	length, _ := resp.Header.Length()
	m.MayIdle = resp.Tunnels(req) || length < 0
	w, err := in.RespondWithBody(m)
	if err == nil {
		err = packed.Send(w, nil)
	}
	if err == nil && resp.Sent != nil {
		err = <-resp.Sent
	}
	return err
}

// fail reports an error. Its text may quote the call or an app, so of a sealed call the broker sees only the code.
func (in *inbound) fail(err error) {
	e := protocol.AsError(err)
	e = &protocol.Error{Code: e.Code, Message: protocol.Clip(e.Message, maxErrorText), Hint: protocol.Clip(e.Hint, maxErrorText)}
	m := protocol.Failure(in.ID, e)
	_, m.Undelivered = errors.AsType[undelivered](err)
	if in.sealed != nil && in.sealed.Opened() {
		m.Error, m.Hint = "the answer broke off", ""
		if !in.answered {
			m.Error, m.Enveloped = "the cause is sealed", true
			m.Payload = envelope.Pack(&envelope.Head{Failure: e}, http1.Content{}, in.Session.FramePayload(), &in.sealed.Answer).Payload
		}
	}
	in.Respond(m)
}
