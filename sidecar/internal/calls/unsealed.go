package calls

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"strings"

	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/http1"
	"github.com/qmesh/qmesh/sidecar/internal/session"
)

// sendBare calls a qconn client, which takes the body as one payload and knows nothing else of HTTP.
func (o *outbound) sendBare(ctx context.Context, s *session.Session, m *protocol.Message) (*http1.Response, error) {
	if !o.AllowUnsealed || o.Tunnels() {
		return nil, undelivered{protocol.Errorf(protocol.UnsealedPeer, "%s is a qconn client, which can neither seal nor stream", m.Target.Machine)}
	}
	o.early.rewind(nil)
	stop := context.AfterFunc(ctx, o.Close)
	body, err := o.ReadAll(s.FramePayload())
	stop()
	if errors.Is(err, protocol.TooLarge) {
		return nil, protocol.Errorf(protocol.TooLarge, "a call to a qconn client has at most %v", protocol.Size(s.FramePayload()))
	}
	if err != nil {
		return nil, cmp.Or[error](context.Cause(ctx), protocol.Errorf(protocol.InvalidRequest, "the body broke off: %v", err))
	}
	o.early.end()
	o.early = nil
	o.Content, m.Payload = http1.Content{Data: body}, body // the next route, if it comes to that, needs it again
	out, err := s.Start(m, false)
	if err != nil {
		return nil, err
	}
	defer out.Close(false, nil)
	reply, _, err := out.Response(ctx)
	if err == nil {
		err = failure(reply, false)
	}
	if err != nil {
		return nil, err
	}
	header := http1.Header(nil).Add(localapi.HeaderUnsealed, "true")
	return &http1.Response{Status: http.StatusOK, Header: header, Content: http1.Content{Data: reply.Payload}}, nil
}

// answerBare answers a qconn client, for which a status of 400 or more is an error.
func (in *inbound) answerBare(resp *http1.Response) error {
	content := resp.Content
	if content.Stream != nil {
		content.Stream = &ackingStream{Stream: content.Stream, acks: &in.acks}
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
