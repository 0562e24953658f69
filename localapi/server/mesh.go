package server

import (
	"context"
	"io"
	"iter"
	"net/http"
	"slices"

	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/http1"
)

func (s *Server) callAll(x *exchange) error {
	target, err := protocol.ParseTarget(x.params[0])
	if err != nil {
		return err
	}
	if target.DeviceType == "" {
		return protocol.Errorf(protocol.InvalidTarget, "a fan-out goes to a device type").WithHint("write /v1/all/@TYPE/MESSAGE")
	}
	body, err := x.body(protocol.MaxFanOutBody)
	if err != nil {
		return err
	}
	req := &http1.Request{Method: x.request.Method, Target: x.rest, Header: x.request.Header, Content: http1.Content{Data: body}}
	if req.Tunnels() {
		return protocol.Errorf(protocol.InvalidRequest, "a tunnel cannot fan out")
	}
	ctx, cancel, call, err := newCall(x.watch(), x.app, req, target, x.params[1])
	if err != nil {
		return err
	}
	defer cancel()
	tally := localapi.Summary{Tally: localapi.Tally{Done: true}, Where: call.Where}
	call.RequestID = x.requestID
	call.Offline = func(machines []string) {
		tally.Offline, tally.OfflineMachines = len(machines), slices.Compact(machines)
	}
	results, err := s.backend.Mesh.CallAll(ctx, call)
	if err != nil {
		return err
	}
	x.request.Method = http.MethodPost // the lines are sent whatever method the devices got
	return x.stream("application/x-ndjson", func(yield func([]byte) bool) {
		for result := range results {
			if result.Error == nil {
				tally.Answered++
			} else {
				tally.Failed++
			}
			if !yield(EncodeJSON(result)) {
				return
			}
		}
		yield(EncodeJSON(tally))
	})
}

func (s *Server) discover(x *exchange) error {
	query, err := x.query()
	if err != nil {
		return err
	}
	var list localapi.MeshDeviceList
	switch list.Where, err = selectorIn(x.request.Header, query["where"]...); {
	case err != nil:
	case list.Where == "":
		list.Devices, err = s.backend.Mesh.Discover(x.watch(), x.app, query.Get("type"))
	default:
		list.Devices, err = s.backend.Select(x.watch(), x.app, protocol.Discover{DeviceType: query.Get("type"), Where: list.Where})
	}
	return x.respondUnless(err, jsonResponse(http.StatusOK, list))
}

func (s *Server) events(x *exchange) error {
	ctx, cancel := context.WithCancel(x.watch())
	defer cancel()
	events, err := s.backend.Events(ctx, x.app)
	if err != nil {
		return err
	}
	return x.stream("text/event-stream", func(yield func([]byte) bool) {
		for event := range events {
			if !yield([]byte("event: " + event.Name + "\ndata: " + string(event.Data) + "\n")) {
				return
			}
		}
	})
}

func (s *Server) openAPI(x *exchange) error {
	header := http1.Header(nil).Add("Content-Type", "application/yaml")
	return x.respond(&http1.Response{Status: http.StatusOK, Header: header, Content: http1.Content{Data: []byte(localapi.OpenAPI)}})
}

// stream answers with each piece as it is yielded.
func (x *exchange) stream(contentType string, pieces iter.Seq[[]byte]) error {
	next, stop := iter.Pull(pieces)
	header := http1.Header(nil).Add("Content-Type", contentType).Add("Cache-Control", "no-store")
	header = withRequestID(header, x.requestID)
	return x.respond(&http1.Response{Status: http.StatusOK, Header: header, Content: http1.Content{Stream: pulledPieces{next, stop}}})
}

// pulledPieces is an http1.Stream that one goroutine both reads and closes.
type pulledPieces struct {
	next func() ([]byte, bool)
	stop func()
}

func (p pulledPieces) Next() ([]byte, error) {
	if piece, ok := p.next(); ok {
		return piece, nil
	}
	return nil, io.EOF
}

func (p pulledPieces) Trailer() http1.Header { return nil }
func (p pulledPieces) Close()                { p.stop() }
