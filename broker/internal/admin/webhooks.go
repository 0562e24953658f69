package admin

import (
	"github.com/qmesh/qmesh/broker/internal/audit"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
)

const msgTestWebhooks = "admin/webhook/test"

func (s *Service) testWebhooks(x *exchange) error {
	trials := s.Webhooks.Try(x.context())
	if len(trials) == 0 {
		return protocol.Errorf(protocol.InvalidState, "the broker has no webhooks").
			WithHint(`add "webhooks: [{url: URL, secret: whsec_...}]" to its config, and reload it`)
	}
	s.Audit.Count(audit.Event{Actor: x.caller.Subject, Action: msgTestWebhooks, Outcome: audit.OK})
	return reply(x, localapi.WebhookTrials{Webhooks: trials})
}
