package uplink

import (
	"cmp"
	"context"
	"sync/atomic"
	"time"

	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/keyring"
	"github.com/qmesh/qmesh/protocol/link"
	"github.com/qmesh/qmesh/protocol/seal"
	"github.com/qmesh/qmesh/sidecar/internal/dial"
	"github.com/qmesh/qmesh/sidecar/internal/identity"
	"github.com/qmesh/qmesh/sidecar/internal/session"
)

const (
	helloPatience = 10 * time.Second
	// drainPatience is how long a stopping sidecar with no calls waits for the broker to confirm.
	drainPatience = time.Second
	// frameSlack is what the broker may add to a frame that was within its limit when it came.
	frameSlack = 4 << 10
)

// Session is one link to the broker, with the calls on it.
type Session struct {
	uplink  *Uplink
	conn    *dial.Link
	calls   *session.Session
	contact identity.Contact

	// Set before welcomed is closed.
	terms    protocol.Welcome
	greeted  time.Time
	welcomed chan struct{}

	standing atomic.Pointer[protocol.StateChange]
	moves    chan protocol.Move
	routes   routeCache
	asking   chan struct{} // bounds the system messages in flight

	// Guarded by the uplink's lock.
	ready       bool // the broker has been sent the devices
	synced      syncMark
	meshVersion int // rises when the broker says that what Discover gave has changed
}

// newSession runs a link until it ends.
func (u *Uplink) newSession(conn *dial.Link, shown *identity.Credentials) *Session {
	s := &Session{
		uplink: u, conn: conn, welcomed: make(chan struct{}), asking: make(chan struct{}, maxAsking), moves: make(chan protocol.Move, 1),
	}
	s.calls = session.New(conn.Conn, "the broker", s, u.config.Serve)
	s.contact = identity.Contact{Carry: s.carry, Now: s.brokerTime, Standing: s.standing.Load, Shown: shown}
	conn.SetFrameLimit(protocol.MaxHeadSize)
	conn.Meter(&u.config.Metrics.Traffic)
	u.change(func() { u.sessions[s] = struct{}{} })
	u.links.Go(func() {
		s.calls.Close(lost(conn.Run(s.handle)))
		u.change(func() { delete(u.sessions, s) })
	})
	return s
}

// greet returns once the broker has said hello.
func (s *Session) greet(ctx context.Context) error {
	u := s.uplink
	hello := protocol.Hello{
		Build: protocol.ThisBuild(u.config.Version), Instance: u.instance, Keepalive: u.config.Dial.Keepalive,
		AllowUnsealed: u.config.AllowUnsealed, Yield: u.yield,
	}
	m := systemRequest(protocol.MsgHello, hello)
	m.ID = session.HelloID
	_ = s.conn.Send(m) // if the link has ended, the wait below says why
	patience := time.NewTimer(helloPatience)
	defer patience.Stop()
	select {
	case <-s.welcomed:
		s.conn.Clustered, s.conn.Retired = s.terms.Clustered, s.calls.Retired()
		return nil
	case <-s.conn.Context().Done():
	case <-patience.C:
		s.conn.Close(link.ReasonSilent, "the broker did not say hello")
	case <-ctx.Done():
		s.conn.Close(link.ReasonDone, "no longer needed")
	}
	return context.Cause(s.conn.Context())
}

func (s *Session) welcome(m *protocol.Message) {
	terms, err := protocol.Unmarshal[protocol.Welcome](m.Payload)
	if err != nil || m.ID != session.HelloID || terms.Keepalive < protocol.MinKeepalive || terms.RequestTimeout <= 0 {
		s.conn.Close(link.ReasonMalformed, "the broker's hello is malformed")
		return
	}
	if err := protocol.CheckBuilds(protocol.ThisBuild(s.uplink.config.Version), terms.Build); err != nil {
		s.conn.Close(link.ReasonIncompatible, err.Error())
		return
	}
	s.terms, s.greeted = terms, time.Now()
	s.standing.Store(&terms.Standing)
	s.conn.SetFrameLimit(max(terms.MaxFrame, protocol.MaxHeadSize) + frameSlack)
	s.conn.SendHeartbeats(terms.Keepalive)
	close(s.welcomed)
}

func (s *Session) handle(m *protocol.Message, body *link.BodyReader) {
	switch {
	case s.standing.Load() == nil:
		body.Close()
		s.welcome(m)
	case m.Action == protocol.ActionRequest && m.From.Machine == protocol.System:
		body.Close()
		s.notice(m)
	default:
		s.calls.Handle(m, body)
	}
}

func (s *Session) notice(m *protocol.Message) {
	switch m.Type {
	case protocol.MsgRoutesChanged:
		change, _ := protocol.Unmarshal[protocol.RoutesChanged](m.Payload) // a malformed one withdraws all
		s.routes.withdraw(change.Topic)
		if change.Topic == protocol.AnyTopic || change.Topic == "" {
			s.uplink.change(func() { s.meshVersion++ })
		}
	case keyring.MsgNews:
		s.uplink.config.News(m.Payload)
	case protocol.MsgMove:
		wish, _ := protocol.Unmarshal[protocol.Move](m.Payload) // a malformed one still means the same
		select {
		case <-s.moves: // only this goroutine sends, so the latest wish finds room
		default:
		}
		s.moves <- wish
	case protocol.MsgStateChange:
		if standing, err := protocol.Unmarshal[protocol.StateChange](m.Payload); err == nil {
			s.uplink.change(func() {
				if s.standing.Store(&standing); s == s.uplink.current {
					s.uplink.labels = standing.Labels
				}
			})
			s.uplink.config.Logger.Info("the machine's standing changed", "state", s.state(), "roles", standing.Roles, "labels", standing.Labels.String())
		}
	}
}

// lost is the error of a call whose link ended after it was sent.
func lost(cause error) error {
	if isRevocation(cause) {
		return identity.RevokedError()
	}
	return &lostError{protocol.Errorf(protocol.OutcomeUnknown, "the link to the broker broke after the request was sent: %v", cause), cause}
}

type lostError struct {
	outcome *protocol.Error
	cause   error
}

func (e *lostError) Error() string   { return e.outcome.Message }
func (e *lostError) Unwrap() []error { return []error{e.outcome, e.cause} }

func (s *Session) state() protocol.State { return s.standing.Load().State }

// brokerTime counts on from the broker's hello, so it holds whatever this host's clock reads.
func (s *Session) brokerTime() time.Time {
	return time.UnixMilli(s.terms.UnixMilli).Add(time.Since(s.greeted))
}

// FramePayload returns the largest payload that a frame may carry.
func (s *Session) FramePayload() int {
	if s.state() == protocol.StateConnected {
		return s.terms.MaxFrame - protocol.FrameOverhead
	}
	return s.terms.MaxUnapproved - protocol.FrameOverhead
}

// Calls returns what carries calls over the link.
func (s *Session) Calls() *session.Session { return s.calls }

// RequestTimeout returns the silence after which the broker ends a call.
func (s *Session) RequestTimeout() time.Duration { return s.terms.RequestTimeout }

// MachineID returns the ID of this machine. A link that is greeted has shown it.
func (s *Session) MachineID() string { return s.contact.Shown.Machine.ID }

// Renaming reports whether the machine's name is changing, or has only just.
func (s *Session) Renaming() bool { return s.uplink.identity().Renaming(&s.contact) }

// Self implements session.Terms.
func (s *Session) Self(name string) seal.Self {
	return s.uplink.identity().Self(&s.contact, cmp.Or(name, s.standing.Load().Name))
}
