package uplink

import (
	"context"
	"errors"
	"strings"
	"time"

	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/sidecar/internal/session"
)

// Ping times a request that another machine's sidecar answers by itself. It carries nothing, and so is not sealed.
func (s *Session) Ping(ctx context.Context, machine string) (ping localapi.Ping, err error) {
	if !s.KnowsSites() {
		return ping, errNoPings("the broker")
	}
	began := time.Now()
	out, err := s.calls.Start(&protocol.Message{Target: protocol.Target{Machine: machine}, Type: protocol.MsgPing}, false)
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
		return ping, explainPing(err, machine, took)
	}
	hops, err := protocol.Unmarshal[[]protocol.Hop](reply.Payload)
	if err != nil {
		return ping, errors.New("the broker's account of the path is malformed")
	}
	legs := []localapi.Leg{{From: s.uplink.Status().Name, To: s.conn.Host, Transport: string(s.conn.Transport())}}
	for _, hop := range hops {
		leg := localapi.Leg{From: legs[len(legs)-1].To, To: hop.Broker, Transport: hop.Transport}
		if hop.Broker == "" {
			leg.To = machine
		}
		legs = append(legs, leg)
	}
	return localapi.Ping{Machine: machine, RoundTripMS: float64(took.Microseconds()) / 1000, Via: localapi.ViaBroker, Legs: legs}, nil
}

// explainPing rewords the errors that speak of handlers, and of what may have run.
func explainPing(err error, machine string, took time.Duration) error {
	switch {
	case errors.Is(err, protocol.OutcomeUnknown), errors.Is(err, protocol.BrokerUnreachable):
		return session.ErrOver // a ping is safe to repeat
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
