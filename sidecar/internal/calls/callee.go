package calls

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/http1"
	"github.com/qmesh/qmesh/protocol/meter"
	"github.com/qmesh/qmesh/sidecar/internal/devices"
	"github.com/qmesh/qmesh/sidecar/internal/envelope"
	"github.com/qmesh/qmesh/sidecar/internal/metrics"
	"github.com/qmesh/qmesh/sidecar/internal/uplink"
)

// maxErrorText is how much of a handler's answer a qconn client gets as its error.
const maxErrorText = 512

// Callee handles the calls that reach this machine.
type Callee struct {
	Devices       *devices.Table
	Logger        *slog.Logger
	Metrics       *metrics.Calls
	AllowUnsealed bool
}

// Serve delivers one call and sends the answer.
func (c *Callee) Serve(in *uplink.Incoming) {
	began, counted := time.Now(), false
	count := func(err error) {
		if err != nil && in.Context().Err() != nil {
			err = meter.ErrCancelled
		}
		counted = true
		if c.Metrics.Count(time.Since(began), err); c.Logger.Enabled(in.Context(), slog.LevelDebug) {
			c.Logger.Debug("handled a call", "request_id", in.RequestID, "from", in.From.Machine, "device", in.Target.Device,
				"message", in.Type, "outcome", meter.Outcome(err))
		}
	}
	err := c.serve(in, func() { count(nil) })
	if !counted {
		count(err)
	}
	refusal, refused := errors.AsType[undelivered](err)
	switch {
	case err == nil || in.Context().Err() != nil:
	case refused:
		in.Refuse(refusal.error)
	default:
		in.Fail(err)
	}
}

// serve calls answered when the handler has given the head of its answer.
func (c *Callee) serve(in *uplink.Incoming, answered func()) error {
	handler, err := c.Devices.Handler(in.Target.Device, in.Type)
	if err != nil {
		return undelivered{err}
	}
	req, err := c.open(in)
	if err != nil {
		return undelivered{err}
	}
	acks := newAcks(in, handler.Timeout)
	defer acks.stop()
	if req.Stream != nil {
		req.Stream = &ackingStream{Stream: req.Stream, acks: acks, first: in.Accept}
	}
	resp, err := handler.Deliver(in.Context(), in.RequestID, req, in.Ack)
	if errors.Is(err, protocol.HandlerUnreachable) {
		e := protocol.AsError(err)
		return undelivered{protocol.Errorf(e.Code, "%v: %s", in.Target, e.Message).WithHint("%s", e.Hint)}
	}
	if err != nil {
		return err
	}
	defer resp.Close()
	answered()
	if in.Enveloped {
		err = answerEnveloped(in, req, resp)
	} else {
		err = answerBare(in, resp, acks)
	}
	if err != nil {
		return protocol.Errorf(protocol.HandlerFailed, "%v", err)
	}
	return nil
}

// open checks a request again, since the machine that sent it may run anything.
func (c *Callee) open(in *uplink.Incoming) (*http1.Request, error) {
	var req *http1.Request
	switch {
	case in.Enveloped:
		head, content, err := envelope.Unpack(in.Payload, source(in.Rest))
		if err != nil {
			return nil, protocol.Errorf(protocol.InvalidRequest, "%v", err)
		}
		req = &http1.Request{Method: head.Method, Target: string(head.Path), Header: head.Header, Upgrade: string(head.Upgrade), Content: content}
		req.Header = req.Header.Add(localapi.HeaderApp, protocol.Clip(head.App, protocol.MaxMessageLength))
	case c.AllowUnsealed:
		header := http1.Header(nil).Add("Content-Length", strconv.Itoa(len(in.Payload)))
		req = &http1.Request{Method: http.MethodPost, Header: header, Content: http1.Content{Data: in.Payload}}
	default:
		return nil, protocol.Errorf(protocol.UnsealedPeer, "%s takes no unsealed calls", in.Target.Machine)
	}
	if err := cmp.Or(req.Check(), checkPath(req.Target), protocol.CheckName("request ID", in.RequestID)); err != nil {
		return nil, protocol.Errorf(protocol.InvalidRequest, "%v", err)
	}
	req.Header = req.Header.Add(localapi.HeaderFrom, in.From.Machine).Add(localapi.HeaderRole, in.Role).
		Add(localapi.HeaderDevice, in.Target.Device).Add(localapi.HeaderMessage, in.Type).Add(localapi.HeaderRequestID, in.RequestID)
	return req, nil
}

func answerEnveloped(in *uplink.Incoming, req *http1.Request, resp *http1.Response) error {
	head := &envelope.Head{Status: resp.Status, Reason: []byte(resp.Reason), Header: resp.Header.EndToEnd(), Upgrade: []byte(resp.Upgrade)}
	packed := envelope.Pack(head, resp.Content, in.Session.FramePayload())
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

func answerBare(in *uplink.Incoming, resp *http1.Response, acks *acks) error {
	content := resp.Content
	if content.Stream != nil {
		content.Stream = &ackingStream{Stream: content.Stream, acks: acks}
	}
	body, err := content.ReadAll(in.Session.FramePayload())
	switch {
	case resp.Status >= http.StatusBadRequest:
		text := strings.TrimSpace(protocol.Clip(string(body), maxErrorText))
		return fmt.Errorf("handler status %d: %s", resp.Status, cmp.Or(text, http.StatusText(resp.Status)))
	case err != nil:
		return err
	}
	in.Respond(&protocol.Message{Payload: body})
	return nil
}
