package gateway

import (
	"bytes"
	"context"
	"errors"
	"net/http"
	"slices"
	"time"

	"github.com/qmesh/qmesh/broker/internal/admin"
	"github.com/qmesh/qmesh/broker/internal/registry"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/link"
)

// errAnswered says that a system message's handler has sent the reply itself.
var errAnswered = errors.New("answered")

func (p *peer) caller(req request) admin.Caller {
	return admin.Caller{
		Actor:     registry.Actor{Subject: req.machine.Subject(), Party: req.machine.Party(time.Now())},
		Claim:     req.Role,
		MustClaim: p.conn.IsQconn(),
	}
}

func (p *peer) administer(ctx context.Context, req request) ([]byte, error) {
	return p.Admin.ServeWire(ctx, p.caller(req), req.Type, req.Payload)
}

// relay serves an HTTP request to the admin API that a sidecar passes on.
func (p *peer) relay(ctx context.Context, req request) ([]byte, error) {
	relayed, err := protocol.Unmarshal[protocol.AdminRequest](req.Payload)
	if err != nil {
		return nil, err
	}
	httpRequest, err := http.NewRequestWithContext(ctx, relayed.Method, relayed.URI, bytes.NewReader(relayed.Body))
	if err != nil {
		return nil, protocol.Errorf(protocol.InvalidRequest, "the method or path is malformed")
	}
	w := &relayWriter{conn: p.conn, id: req.ID, header: make(http.Header)}
	err = p.Admin.Serve(w, httpRequest, p.caller(req))
	w.WriteHeader(http.StatusOK)
	if w.body != nil {
		defer w.body.Abort()
		if err == nil && w.body.WritePiece(nil) == nil {
			_ = w.body.Close() // if it fails, the sidecar sees a cut body
		}
	}
	return nil, errAnswered
}

// relayWriter sends a response as a frame and a body of pieces, of which an empty one is the last.
type relayWriter struct {
	conn   *link.Conn
	id     uint64
	header http.Header
	body   *link.BodyWriter
	err    error
}

func (w *relayWriter) Header() http.Header { return w.header }

func (w *relayWriter) WriteHeader(status int) {
	if w.body != nil || w.err != nil {
		return
	}
	head := protocol.AdminResponse{
		Status: status, ContentType: w.header.Get("Content-Type"), Code: protocol.Code(w.header.Get(localapi.HeaderError)),
	}
	w.body, w.err = w.conn.SendWithBody(&protocol.Message{ID: w.id, Action: protocol.ActionResponse, Payload: protocol.Marshal(head)})
}

func (w *relayWriter) Write(data []byte) (int, error) {
	w.WriteHeader(http.StatusOK)
	for piece := range slices.Chunk(data, protocol.MaxInline) {
		if w.err == nil {
			w.err = w.body.WritePiece(piece)
		}
	}
	if w.err != nil {
		return 0, w.err
	}
	return len(data), nil
}
