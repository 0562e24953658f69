package admin

import (
	"time"

	"github.com/qmesh/qmesh/broker/internal/policy"
	"github.com/qmesh/qmesh/broker/internal/registry"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
)

// maxAttention bounds each list of the overview.
const maxAttention = 8

// The states by which a list of machines can be narrowed, beside each status.
const (
	stateWaiting    = "waiting"
	stateExpiring   = "expiring"
	stateCloned     = "cloned"
	stateUnwritable = "unwritable"
	stateOffline    = "offline"
)

func (s *Service) isIn(state string, m *registry.Machine, now time.Time) bool {
	switch state {
	case stateWaiting:
		status := m.Status(now)
		return status == protocol.StatusPending || status == protocol.StatusExpired
	case stateOffline:
		return s.Presence.Offline(m, now)
	case stateExpiring:
		return m.Status(now) == protocol.StatusApproved && now.After(m.ExpiringFrom(s.CertLifetime))
	case stateCloned:
		return !m.ClonedAt.IsZero() && m.Cloned(now) && !m.Revoked
	case stateUnwritable:
		return m.Unwritable()
	default:
		return m.Status(now).String() == state
	}
}

func (s *Service) overview(x *exchange) error {
	overview := localapi.Overview{Online: s.Router.OnlineAnywhere(), Calls: s.Metrics.Minutes(), CAExpiresAt: s.CAExpiresAt.UTC()}
	if health := s.Store.Report(); health.Cause != nil {
		overview.Store = &localapi.StoreTrouble{State: string(health.State), Message: health.Cause.Message, Hint: health.Cause.Hint}
	}
	lists := []*localapi.Attention{&overview.Waiting, &overview.Expiring, &overview.Cloned, &overview.Unwritable, &overview.Offline}
	found, now := make([][]*registry.Machine, len(lists)), time.Now()
	s.Registry.Each(func(m *registry.Machine, _ *policy.Roles) {
		if !m.Revoked {
			overview.Machines++
		}
		for i, state := range [...]string{stateWaiting, stateExpiring, stateCloned, stateUnwritable, stateOffline} {
			if s.isIn(state, m, now) {
				lists[i].Count++
				if len(found[i]) < maxAttention {
					found[i] = append(found[i], m)
				}
			}
		}
	})
	for i, machines := range found {
		lists[i].Machines = []localapi.Machine{}
		for _, m := range machines {
			lists[i].Machines = append(lists[i].Machines, s.describe(m))
		}
	}
	return reply(x, overview)
}

func (s *Service) listBrokers(x *exchange) error {
	return reply(x, localapi.BrokerList{Brokers: s.Brokers(x.context())})
}
