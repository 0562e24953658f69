package gateway

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/qmesh/qmesh/broker/internal/audit"
	"github.com/qmesh/qmesh/broker/internal/registry"
	"github.com/qmesh/qmesh/broker/internal/router"
	"github.com/qmesh/qmesh/broker/internal/vault"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/keyring"
	"github.com/qmesh/qmesh/protocol/link"
)

const (
	helloPatience = 15 * time.Second
	// provisioningPatience bounds a link that has shown only a token.
	provisioningPatience = 2 * time.Minute
	// ousterPatience is how long an ousted link has to show that it is a clone's, and not a dead process's.
	ousterPatience = 3 * time.Second
)

// peer is one link, from its handshake to its end.
type peer struct {
	*Gateway
	credential
	conn  *link.Conn
	tasks sync.WaitGroup
	queue systemQueue

	// Set by the link's reader before it starts any task.
	greeted  bool
	session  *router.Session // nil while provisioning
	vault    *vault.Client   // likewise, and for a qconn client
	deadline *time.Timer
}

// Serve runs a link until it ends. When ctx does, the link is closed.
func (g *Gateway) Serve(ctx context.Context, conn *link.Conn) {
	defer context.AfterFunc(ctx, func() { conn.Close(link.ReasonShutdown, "the broker is stopping") })()
	conn.SetFrameLimit(g.Terms.MaxUnapproved)
	conn.RefuseBodies(true)
	conn.Meter(&g.Metrics.Traffic)
	p := &peer{Gateway: g, conn: conn}
	var err error
	aside(func() { p.credential, err = g.recognise(conn) })
	if err != nil {
		conn.Discard()
		return
	}
	if p.broker {
		g.Cluster.Serve(conn)
		return
	}
	p.deadline = time.AfterFunc(helloPatience, func() { conn.Close(link.ReasonSilent, "the link was not used in time") })
	defer p.deadline.Stop()
	if p.tokenID != "" {
		leave, err := g.quotas.enter(p.tokenID)
		if err != nil {
			p.turnAway(err)
		}
		defer leave()
	}
	if conn.IsQconn() {
		p.admit(protocol.Hello{}, func(protocol.StateChange) {}) // it says no hello, and may be called while still silent
	}
	conn.SetShortcut(p.route)
	p.end(conn.Run(p.handle))
}

// aside runs a step that a link takes once on another goroutine, and waits for it. The link's reader would keep the larger
// stack for as long as the machine is connected.
func aside(step func()) {
	var done sync.WaitGroup
	done.Go(step)
	done.Wait()
}

func (p *peer) end(cause error) {
	if closed, ok := errors.AsType[*link.CloseError](cause); ok && !closed.Remote {
		if closed.Reason == link.ReasonTooLarge || closed.Reason == link.ReasonMalformed {
			p.Audit.Refuse(p.subject(), "frame", p.about(), protocol.Errorf(protocol.InvalidRequest, "%s", closed.Text))
		}
	}
	if p.session != nil {
		p.Router.Detach(p.session)
		p.Logger.Debug("a link closed", "machine", p.machine.Name, "cause", cause)
	}
	p.tasks.Wait()
	if p.vault != nil {
		p.vault.Close()
	}
}

// route takes the frames of small calls straight from the link's buffer to the next link's.
func (p *peer) route(m *protocol.Message) bool {
	routed := p.greeted && p.session != nil && !isSystem(m) && m.Action >= protocol.ActionRequest && m.Action <= protocol.ActionAck
	if routed {
		p.Router.Handle(p.session, m, nil)
	}
	return routed
}

func isSystem(m *protocol.Message) bool {
	return m.Action == protocol.ActionRequest && m.Target.Machine == protocol.System
}

func (p *peer) handle(m *protocol.Message, body *link.BodyReader) {
	switch {
	case !p.greeted:
		body.Close()
		aside(func() { p.greet(m) })
	case m.Action < protocol.ActionRequest || m.Action > protocol.ActionAck:
		body.Close()
		p.send(&protocol.Message{ID: m.ID, Action: protocol.ActionResponse, Error: "invalid action"})
	case isSystem(m):
		p.system(m, body)
	case p.session != nil:
		p.Router.Handle(p.session, m, body)
	default:
		body.Close()
		if m.Action == protocol.ActionRequest {
			p.refuse(m, protocol.Errorf(protocol.NotApproved, "a machine that is provisioning makes no calls"))
		}
	}
}

func (p *peer) greet(m *protocol.Message) {
	hello, err := protocol.Unmarshal[protocol.Hello](m.Payload)
	if m.Type != protocol.MsgHello || err != nil || protocol.CheckName("instance", hello.Instance) != nil ||
		len(hello.Build.Version) > protocol.MaxNameLength {
		p.conn.Close(link.ReasonMalformed, "a link must start with a hello")
		return
	}
	if err := protocol.CheckBuilds(hello.Build, p.Terms.Build); err != nil {
		p.Audit.Refuse(p.subject(), protocol.MsgHello, p.about(), err)
		p.conn.Close(link.ReasonIncompatible, err.Error())
		return
	}
	welcome := p.Terms
	welcome.DeviceChanges = true
	welcome.Keepalive = max(min(welcome.Keepalive, hello.Keepalive), protocol.MinKeepalive)
	p.conn.ExpectHeartbeats(welcome.Keepalive)
	p.admit(hello, func(standing protocol.StateChange) {
		welcome.Standing, welcome.UnixMilli = standing, time.Now().UnixMilli()
		p.send(&protocol.Message{ID: m.ID, Action: protocol.ActionResponse, Payload: protocol.Marshal(welcome)})
	})
}

// admit lets the link in or closes it. It may wait for the store, which holds up no other link.
func (p *peer) admit(hello protocol.Hello, welcome func(protocol.StateChange)) {
	if p.tokenID != "" {
		p.greeted = true
		p.deadline.Reset(provisioningPatience)
		welcome(protocol.StateChange{State: protocol.StateProvisioning})
		return
	}
	if p.Cluster != nil {
		<-p.Cluster.Joined()
	}
	err := p.Registry.Admit(p.conn.Context(), p.machine, p.leaf, p.conn.RemoteAddr().String())
	if err == nil {
		p.session, err = p.Router.Attach(router.Arrival{
			Conn: p.conn, MachineID: p.machine.ID, Counter: p.machine.Counter, Hello: hello, Welcome: welcome,
			Ousted: func() { p.tasks.Go(p.dismiss) },
		})
	}
	if err != nil {
		p.turnAway(err)
		return
	}
	p.greeted = true
	p.deadline.Stop()
	if !p.conn.IsQconn() {
		p.vault = p.Vault.Attach(p.machine.Member(), func(news keyring.News) { p.Router.Notify(p.session, keyring.MsgNews, protocol.Marshal(news)) })
	}
	p.Logger.Debug("a link opened", "machine", p.machine.Name, "remote", p.conn.RemoteAddr(), "transport", p.conn.Transport())
}

// dismiss closes the link after a newer one has ousted it. If it still answers, two hosts have one key.
func (p *peer) dismiss() {
	if p.conn.IsQconn() || !p.conn.Answers(ousterPatience) {
		p.conn.Close(link.ReasonReplaced, "the machine has connected again")
		return
	}
	p.conn.Close(link.ReasonCloned, router.ErrTaken.Error())
	p.flagClone(context.WithoutCancel(p.conn.Context()), p.subject(), router.ErrTaken)
}

func (p *peer) turnAway(err error) {
	reason := link.ReasonInternal
	switch {
	case errors.Is(err, registry.ErrSuperseded):
		reason = link.ReasonSuperseded
	case errors.Is(err, router.ErrTaken):
		reason = link.ReasonCloned
	case errors.Is(err, protocol.Revoked):
		reason = link.ReasonRevoked
	case errors.Is(err, protocol.Busy):
		reason = link.ReasonBusy
	case errors.Is(err, protocol.BrokerUnreachable):
		reason = link.ReasonShutdown
	}
	if reason == link.ReasonSuperseded || reason == link.ReasonCloned {
		p.flagClone(p.conn.Context(), p.subject(), err)
	} else if reason != link.ReasonShutdown && p.conn.Context().Err() == nil {
		p.Audit.Refuse(p.subject(), "connect", p.about(), err)
	}
	p.conn.Close(reason, err.Error())
}

// subject is the peer as an actor.
func (p *peer) subject() audit.Subject {
	if p.tokenID != "" {
		return audit.Subject{Name: "token " + p.tokenID}
	}
	return p.about()
}

// about is the peer's machine, if it has one.
func (p *peer) about() audit.Subject { return audit.Subject{Name: p.machine.Name, ID: p.machine.ID} }

// send sends a frame in the broker's own name.
func (p *peer) send(m *protocol.Message) {
	m.Target, m.From = protocol.Target{Machine: p.machine.Name}, protocol.Target{Machine: protocol.System}
	_ = p.conn.SendSystem(m, protocol.MaxInline) // a peer whose link has ended knows already
}

func (p *peer) refuse(m *protocol.Message, err error) {
	p.Audit.Refuse(p.subject(), m.Type, p.about(), err)
	p.send(protocol.Refusal(m.ID, err))
}
