package uplink

import (
	"context"
	"errors"
	"time"

	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/link"
	"github.com/qmesh/qmesh/sidecar/internal/session"
)

const (
	// maxAsking stays below what a broker queues for one link.
	maxAsking = 128
	// askPatience bounds a system message. The broker answers at once, or as soon as its disk does.
	askPatience = time.Minute
)

var errSlowBroker = protocol.Errorf(protocol.Timeout, "the broker did not answer within %v", askPatience).
	WithHint("see the broker's log; its disk may be stuck")

func systemRequest[T any](message string, payload T) *protocol.Message {
	return systemMessage(message, protocol.Marshal(payload))
}

func systemMessage(message string, payload []byte) *protocol.Message {
	return &protocol.Message{Action: protocol.ActionRequest, Target: protocol.Target{Machine: protocol.System}, Type: message, Payload: payload}
}

// Ask sends a system message and decodes its reply.
func Ask[Reply, Request any](ctx context.Context, s *Session, message string, request Request) (reply Reply, err error) {
	payload, err := s.exchange(ctx, systemRequest(message, request))
	if err != nil {
		return reply, err
	}
	if reply, err = protocol.Unmarshal[Reply](payload); err != nil {
		return reply, errors.New("the broker's reply to " + message + " is malformed")
	}
	return reply, nil
}

// tell sends a system message whose reply is empty.
func tell[Request any](ctx context.Context, s *Session, message string, request Request) error {
	_, err := s.exchange(ctx, systemRequest(message, request))
	return err
}

// carry is the identity's Carrier.
func (s *Session) carry(ctx context.Context, message string, payload []byte) ([]byte, error) {
	return s.exchange(ctx, systemMessage(message, payload))
}

func (s *Session) exchange(ctx context.Context, m *protocol.Message) ([]byte, error) {
	ctx, cancel := context.WithTimeoutCause(ctx, askPatience, errSlowBroker)
	defer cancel()
	out, reply, body, err := s.startSystem(ctx, m)
	if err != nil {
		return nil, err
	}
	defer out.Close(true, nil)
	defer context.AfterFunc(ctx, body.Close)()
	return link.SystemPayload(reply, body, protocol.MaxSystemPayload)
}

// startSystem returns a system message's reply, whose body lives until the Outgoing is closed.
func (s *Session) startSystem(ctx context.Context, m *protocol.Message) (*session.Outgoing, *protocol.Message, *link.BodyReader, error) {
	select {
	case s.asking <- struct{}{}:
		defer func() { <-s.asking }()
	case <-ctx.Done():
		return nil, nil, nil, context.Cause(ctx)
	}
	payload := m.Payload
	streamed := len(payload) > min(s.FramePayload(), protocol.MaxInline)
	if streamed && s.state() != protocol.StateConnected {
		return nil, nil, nil, protocol.Errorf(protocol.TooLarge, "before approval a message has at most %v", protocol.Size(s.terms.MaxUnapproved))
	}
	if streamed {
		m.Payload = nil
	}
	out, err := s.calls.Start(m, streamed)
	if err != nil {
		return nil, nil, nil, err
	}
	if streamed {
		stop := context.AfterFunc(ctx, out.Body.Abort)
		if out.Body.WritePiece(payload) == nil {
			_ = out.Body.Close() // the reply says what went wrong
		}
		stop()
	}
	reply, body, err := out.Response(ctx)
	if err == nil {
		err = reply.Err()
	}
	if err != nil {
		out.Close(true, nil)
		return nil, nil, nil, err
	}
	return out, reply, body, nil
}
