package uplink

import (
	"context"
	"errors"
	"io"

	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/http1"
	"github.com/qmesh/qmesh/protocol/link"
	"github.com/qmesh/qmesh/sidecar/internal/session"
)

// Administer implements server.Identity.
func (u *Uplink) Administer(ctx context.Context, role string, req protocol.AdminRequest) (*http1.Response, error) {
	if role != "" {
		if err := protocol.CheckName("role", role); err != nil {
			return nil, err
		}
	}
	req.URI = protocol.Clip(req.URI, protocol.MaxHeadSize)
	resp, err := WithSession(ctx, u, func(s *Session) (*http1.Response, error) {
		m := systemRequest(protocol.MsgAdminRelay, req)
		m.Role = role
		out, reply, body, err := s.startSystem(ctx, m)
		if err != nil {
			return nil, err
		}
		return adminResponse(ctx, out, reply, body)
	})
	return resp, asMeshError(err)
}

func adminResponse(ctx context.Context, out *session.Outgoing, reply *protocol.Message, body *link.BodyReader) (*http1.Response, error) {
	head, err := protocol.Unmarshal[protocol.AdminResponse](reply.Payload)
	if err != nil || body == nil || head.Status < 200 || head.Status > 599 {
		out.Close(true, nil)
		return nil, errors.New("the broker's answer is malformed")
	}
	resp := &http1.Response{Status: head.Status}
	resp.Stream = &pieces{out: out, body: body, stop: context.AfterFunc(ctx, body.Close)}
	if head.ContentType != "" {
		resp.Header = resp.Header.Add("Content-Type", head.ContentType)
	}
	if head.Code != "" {
		resp.Header = resp.Header.Add(localapi.HeaderError, string(head.Code))
	}
	if head.Code == protocol.Busy {
		resp.Header = resp.Header.Add("Retry-After", "1")
	}
	return resp, nil
}

// pieces is the body of a relayed answer.
type pieces struct {
	out  *session.Outgoing
	body *link.BodyReader
	stop func() bool
}

func (p *pieces) Next() ([]byte, error) {
	piece, err := p.body.ReadPiece(protocol.MaxInline)
	if err == nil && len(piece) == 0 {
		return nil, io.EOF
	}
	return piece, err
}

func (p *pieces) Trailer() http1.Header { return nil }

func (p *pieces) Close() {
	p.stop()
	p.out.Close(true, nil)
}
