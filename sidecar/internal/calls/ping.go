package calls

import (
	"context"
	"errors"
	"strings"
	"time"

	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/localapi/server"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/sidecar/internal/places"
	"github.com/qmesh/qmesh/sidecar/internal/uplink"
)

// Ping times a request that the other machine's sidecar answers by itself. It carries nothing, and so is not sealed.
func (c *Caller) Ping(ctx context.Context, app server.App, machine string) (ping localapi.Ping, err error) {
	if err := c.Rules.MayPing(app); err != nil {
		return ping, err
	}
	var place places.Place
	target := protocol.Target{Machine: machine}
	if err := c.Places.Take(&place, places.Holder{User: c.Rules.Name(app), Target: target, Message: protocol.MsgPing}); err != nil {
		return ping, err
	}
	defer place.Release()
	return uplink.WithSession(ctx, c.Uplink, func(s *uplink.Session) (localapi.Ping, error) { return c.pingThrough(ctx, s, target) })
}

func (c *Caller) pingThrough(ctx context.Context, s *uplink.Session, target protocol.Target) (ping localapi.Ping, err error) {
	if !s.KnowsSites() {
		return ping, errNoPings("the broker")
	}
	began := time.Now()
	out, err := s.Start(&protocol.Message{Target: target, Type: protocol.MsgPing}, false)
	if err != nil {
		return ping, err
	}
	defer out.Close(false, nil)
	reply, _, err := out.Response(ctx)
	took := time.Since(began)
	if err == nil && reply.From.Machine == protocol.System { // an older sidecar's error is an answer like any other
		err = reply.Err()
	}
	if err != nil {
		return ping, explainPing(err, target.Machine, took)
	}
	hops, err := protocol.Unmarshal[[]protocol.Hop](reply.Payload)
	if err != nil {
		return ping, errors.New("the broker's account of the path is malformed")
	}
	broker, transport := s.Link()
	legs := []localapi.Leg{{From: c.Uplink.Status().Name, To: broker, Transport: transport}}
	for _, hop := range hops {
		leg := localapi.Leg{From: legs[len(legs)-1].To, To: hop.Broker, Transport: hop.Transport}
		if hop.Broker == "" {
			leg.To = target.Machine
		}
		legs = append(legs, leg)
	}
	return localapi.Ping{Machine: target.Machine, RoundTripMS: float64(took.Microseconds()) / 1000, Via: localapi.ViaBroker, Legs: legs}, nil
}

// explainPing rewords the errors that speak of handlers, and of what may have run.
func explainPing(err error, machine string, took time.Duration) error {
	switch {
	case errors.Is(err, protocol.OutcomeUnknown), errors.Is(err, protocol.BrokerUnreachable):
		return uplink.ErrSessionOver // a ping is safe to repeat
	case errors.Is(err, protocol.Timeout):
		return protocol.Errorf(protocol.Timeout, "%s did not answer within %v", machine, took.Round(time.Millisecond)).
			WithHint("a link may have just broken; run qmesh doctor on both machines")
	case strings.Contains(err.Error(), `"`+protocol.MsgPing+`"`): // only an older broker takes it for a handler's message type
		return errNoPings("the broker of " + machine)
	}
	return err
}

func errNoPings(who string) error {
	return protocol.Errorf(protocol.InvalidState, "%s is of a release that carries no pings", who).WithHint("upgrade it; calls work all the same")
}
