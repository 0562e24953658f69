package admin

import (
	"cmp"
	"time"

	"github.com/qmesh/qmesh/broker/internal/audit"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
)

func (s *Service) listAudit(x *exchange) error {
	limit, limitErr := x.limit()
	since, sinceErr := x.time("since")
	until, untilErr := x.time("until")
	if err := cmp.Or(limitErr, sinceErr, untilErr); err != nil {
		return err
	}
	filter := audit.Filter{After: x.query("after"), Machine: x.query("machine"), Actor: x.query("actor"), Since: since, Until: until}
	fetch := s.Audit.List
	if order := x.query("order"); order == "newest" {
		fetch = s.Audit.Latest
	} else if order != "" && order != "oldest" {
		return protocol.Errorf(protocol.InvalidRequest, `"order" must be oldest or newest`)
	}
	events, err := fetch(x.context(), filter, limit+1)
	if err != nil {
		return err
	}
	log := localapi.AuditLog{Events: []localapi.AuditEvent{}}
	events, log.Next = page(events, limit, func(event audit.Event) string { return event.ID })
	for _, e := range events {
		log.Events = append(log.Events, localapi.AuditEvent{
			ID: e.ID, Time: e.Time(), Actor: e.Actor.Name, ActorID: e.Actor.ID, Action: e.Action,
			Machine: e.Machine.Name, MachineID: e.Machine.ID, Outcome: e.Outcome, Detail: e.Detail, Count: e.Count,
		})
	}
	return reply(x, log)
}

func (x *exchange) time(name string) (time.Time, error) {
	text := x.query(name)
	if text == "" {
		return time.Time{}, nil
	}
	at, err := time.Parse(time.RFC3339, text)
	if err != nil || at.Year() > 2200 {
		return at, protocol.Errorf(protocol.InvalidRequest, "%q must be a time such as 2027-01-31T08:00:00Z", name)
	}
	return at, nil
}
