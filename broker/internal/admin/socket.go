package admin

import (
	"net/http"

	"github.com/qmesh/qmesh/broker/internal/audit"
	"github.com/qmesh/qmesh/broker/internal/policy"
	"github.com/qmesh/qmesh/broker/internal/registry"
	"github.com/qmesh/qmesh/localapi/server"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/host"
)

// ServeSocket answers a request on the broker's own socket, which gives every right to root and to the broker's user.
func (s *Service) ServeSocket(w http.ResponseWriter, req *http.Request) {
	peer, err := host.PeerOfRequest(req)
	if err != nil {
		server.WriteError(w, err)
		return
	}
	user := audit.Subject{Name: "user " + host.UserName(peer.UID)}
	switch {
	case !peer.Privileged():
		err := protocol.Errorf(protocol.NotAllowed, "the admin socket is for root and the broker's user").WithHint("run the command with sudo")
		s.Audit.Refuse(user, "admin socket", audit.Subject{}, err)
		server.WriteError(w, err)
	case req.URL.Path == "/v1/health":
		WriteHealth(w, s.Health())
	default:
		actor := registry.Actor{Subject: user, Party: policy.Party{Name: user.Name, FullAdmin: true}}
		if s.Serve(w, req, Caller{Actor: actor, OnHub: true}) != nil {
			panic(http.ErrAbortHandler)
		}
	}
}

// WriteHealth answers a probe.
func WriteHealth(w http.ResponseWriter, fault error) {
	if fault != nil {
		server.WriteError(w, fault)
		return
	}
	server.WriteJSON(w, http.StatusOK, struct {
		State string `json:"state"`
	}{"serving"})
}
