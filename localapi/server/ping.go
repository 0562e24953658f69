package server

import (
	"net/http"

	"github.com/qmesh/qmesh/protocol"
)

func (s *Server) ping(x *exchange) error {
	target, err := protocol.ParseTarget(x.params[0])
	if err != nil {
		return err
	}
	if target != (protocol.Target{Machine: target.Machine}) {
		return protocol.Errorf(protocol.InvalidTarget, "a ping goes to a machine, and not to a device or a type").WithHint("name the machine alone")
	}
	req := *x.request
	ctx, cancel, call, err := newCall(x.watch(), x.app, &req, target, protocol.MsgPing)
	if err != nil {
		return err
	}
	defer cancel()
	if call.Where != "" {
		return protocol.Errorf(protocol.InvalidRequest, "a ping takes no selector")
	}
	ping, err := s.backend.Ping(ctx, x.app, target.Machine)
	return x.respondUnless(err, jsonResponse(http.StatusOK, ping))
}
