package admin

import (
	"cmp"

	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
)

func (s *Service) explain(x *exchange) error {
	if x.query("from") == "" || x.query("to") == "" {
		return protocol.Errorf(protocol.InvalidRequest, `"from" or "to" is missing`).WithHint("ask as in: explain?from=paris-till&to=@printer&message=print")
	}
	target, err := protocol.ParseTarget(x.query("to"))
	if err = cmp.Or(err, protocol.CheckMessage(x.query("message"))); err != nil {
		return err
	}
	where, err := x.selector()
	if err != nil {
		return err
	}
	sender, err := s.Registry.Find(x.query("from"))
	if err != nil {
		return err
	}
	allowed, reason := s.Router.Explain(sender, protocol.Resolve{Target: target, Message: x.query("message"), Role: x.query("role"), Where: where})
	return reply(x, localapi.Explanation{Allowed: allowed, Reason: reason})
}
