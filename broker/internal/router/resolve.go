package router

import (
	"cmp"
	"errors"
	"slices"
	"time"

	"github.com/qmesh/qmesh/protocol"
)

// Resolve answers a sidecar's question for routes, and tells it when the answer changes.
func (r *Router) Resolve(s *Session, query protocol.Resolve) (protocol.Routes, error) {
	query, err := checkQuery(query)
	if err != nil {
		return protocol.Routes{}, err
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	q := r.newSearch(s, query, time.Now())
	var found []route
	if _, err = r.authorize(s, cmp.Or(q.Role, r.roles.Claim(q.sender, q.Message)), q.Message, q.now); err == nil {
		found, err = q.find()
	}
	if err != nil {
		r.noteRefusal(s, q.Target, q.Message, err)
		return protocol.Routes{}, err
	}
	r.routes.subscribe(s, q.Target.Topic())
	answer := protocol.Routes{Role: found[0].role, Where: q.Where}
	for _, to := range found {
		machine := to.presence.machine
		route := protocol.Route{MachineID: machine.ID, Machine: machine.Name, Device: to.device, Qconn: to.presence.offer.qconn}
		if to.role != answer.Role {
			route.Role = to.role
		}
		// An older sidecar claims one role for all. In a fan-out it asks again for each device that refuses that.
		if route.Role == "" || q.All || s.hello.Build.KnowsSites() {
			answer.Routes = append(answer.Routes, route)
		}
	}
	if q.All && q.Target.Machine == "" {
		answer.Offline = q.offline()
	}
	return answer, nil
}

func checkQuery(query protocol.Resolve) (_ protocol.Resolve, err error) {
	if query.Target, err = query.Target.Normalize(); err == nil && query.Message != protocol.MsgPing {
		err = protocol.CheckMessage(query.Message)
	}
	if err == nil && query.Where != "" {
		query.Where, err = protocol.ParseSelector(string(query.Where))
	}
	return query, err
}

// authorize checks the sender's half of a call. It returns the role that the handler may be told, which is none if no
// roles are configured and the sender claims one that it lacks.
func (r *Router) authorize(s *Session, claim, message string, now time.Time) (string, error) {
	sender := s.presence.machine
	switch {
	case !s.connected(now):
		return "", errNotApproved(sender)
	case !r.paused.IsZero() && s.trunk == nil:
		return "", errStopping()
	case s.closed:
		return "", protocol.Errorf(protocol.BrokerUnreachable, "this link is draining")
	}
	if err := r.roles.MaySend(sender.Party(now), claim, message); err != nil || !slices.Contains(sender.Roles, claim) {
		return "", err
	}
	return claim, nil
}

// noteRefusal counts a call that was not sent on, and audits it if it lacked a right.
func (r *Router) noteRefusal(s *Session, target protocol.Target, message string, err error) {
	r.config.Metrics.Failed(err)
	if errors.Is(err, protocol.NotAllowed) || errors.Is(err, protocol.NotApproved) {
		sender := s.presence.machine.Subject()
		r.config.Audit.Refuse(sender, "call "+target.String()+" "+message, sender, err)
	}
}
