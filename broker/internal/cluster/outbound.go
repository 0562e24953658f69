package cluster

import (
	"context"
	"crypto/tls"
	"errors"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/qmesh/qmesh/broker/internal/router"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/link"
)

// The system messages on a trunk. The broker that dialled sends the first, and the other the rest.
const (
	msgHello       = "broker-hello" // hello; the reply is another, and follows the whereabouts of every machine
	msgWhereabouts = "whereabouts"  // router.Whereabouts
	msgSettle      = "settle"       // a revision; answered once the registry has it
	msgLeaving     = "leaving"      // answered once the trunk has no call
)

const (
	// heartbeat finds a broker that has hung within five seconds. Trunks run over TCP, so a dead one shows at once.
	heartbeat = 2 * time.Second
	// frameSlack is for the names and IDs that a broker adds to a frame.
	frameSlack = 4 << 10

	firstRedial = 50 * time.Millisecond
	lastRedial  = time.Second
)

type hello struct {
	Build    protocol.Build `cbor:"1,keyasint"`
	Address  string         `cbor:"2,keyasint"`
	Instance string         `cbor:"3,keyasint"`
	MaxFrame int            `cbor:"4,keyasint"`
}

func (c *Cluster) hello() []byte {
	return protocol.Marshal(hello{protocol.ThisBuild(c.Version), c.Address, c.instance, c.MaxFrame})
}

// checkHello closes a link to this very broker, or to one that it cannot work with.
func (c *Cluster) checkHello(conn *link.Conn, payload []byte) (theirs hello, ok bool) {
	theirs, err := protocol.Unmarshal[hello](payload)
	switch own := protocol.ThisBuild(c.Version); {
	case err != nil:
		conn.Close(link.ReasonMalformed, "a trunk must start with a hello")
	case theirs.Instance == c.instance:
		conn.Close(link.ReasonIncompatible, "its cluster.advertise leads to this broker itself")
	case protocol.CheckBuilds(own, theirs.Build) != nil:
		conn.Close(link.ReasonIncompatible, "the versions "+own.Version+" and "+theirs.Build.Version+" do not work together")
	default:
		conn.SetFrameLimit(max(c.MaxFrame, theirs.MaxFrame) + frameSlack) // they differ while a change of the setting rolls out
		return theirs, true
	}
	return theirs, false
}

// outbound is the trunk that carries calls to one other broker.
type outbound struct {
	cluster *Cluster
	address string
	wake    chan struct{}
	up      atomic.Bool
	last    member // guarded by the cluster's lock
}

func (o *outbound) isUp() bool { return o != nil && o.up.Load() }

func (o *outbound) hurry() { nudge(o.wake) }

// keep dials until the broker is neither announced nor linked.
func (o *outbound) keep(ctx context.Context) {
	c := o.cluster
	for pause, told := firstRedial, ""; ; pause = min(2*pause, lastRedial) {
		c.mu.Lock()
		m, announced := c.members[o.address]
		if announced {
			o.last = m
		}
		if !announced && !c.hears(o.address) || ctx.Err() != nil {
			delete(c.dialled, o.address)
			c.mu.Unlock()
			return
		}
		c.mu.Unlock()
		err := o.run(ctx)
		if o.up.Swap(false) {
			pause, told = firstRedial, ""
		}
		if closed, ok := errors.AsType[*link.CloseError](err); ok && closed.Reason == link.ReasonShutdown || m.Leaving {
			told = err.Error()
		}
		if err.Error() != told && ctx.Err() == nil {
			told = err.Error()
			c.Logger.Warn("no trunk to a broker", "broker", o.address, "cause", err)
		}
		select {
		case <-time.After(pause):
		case <-o.wake:
		case <-ctx.Done():
		}
	}
}

func (o *outbound) dial(ctx context.Context) (*link.Conn, error) {
	socket, err := (&net.Dialer{Timeout: link.HandshakeTimeout, KeepAlive: -1}).DialContext(ctx, "tcp", o.address)
	if err != nil {
		return nil, err
	}
	own := o.cluster.Certificate
	return link.DialTCP(ctx, socket, &tls.Config{
		MinVersion: tls.VersionTLS13, NextProtos: []string{protocol.ALPNQmesh},
		InsecureSkipVerify: true, //nolint:gosec // VerifyBroker takes the place of the check by host name
		VerifyConnection: func(state tls.ConnectionState) error {
			return own.CA.Roots().VerifyBroker(state.PeerCertificates[0], time.Now())
		},
		GetClientCertificate: func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return own.Get() },
	})
}

// run returns why the trunk has ended.
func (o *outbound) run(ctx context.Context) error {
	c := o.cluster
	conn, err := o.dial(ctx)
	if err != nil {
		return err
	}
	defer context.AfterFunc(ctx, func() { conn.Close(link.ReasonShutdown, "the broker is stopping") })()
	var answers sync.WaitGroup
	defer answers.Wait()
	trunk := router.NewTrunk(conn, o.address)
	defer c.Router.CloseTrunk(trunk)
	conn.SendHeartbeats(heartbeat)
	_ = conn.Send(&protocol.Message{Action: protocol.ActionRequest, Type: msgHello, Payload: c.hello()}) // else Run says why
	return conn.Run(func(m *protocol.Message, body *link.BodyReader) {
		switch {
		case m.Action == protocol.ActionResponse && m.ID == 0:
			if _, ok := c.checkHello(conn, m.Payload); ok && !o.up.Swap(true) {
				c.Logger.Info("linked to a broker", "broker", o.address)
			}
		case m.Action != protocol.ActionRequest:
			c.Router.HandleTrunk(trunk, m, body)
		case m.Type == msgWhereabouts:
			if news, err := protocol.Unmarshal[router.Whereabouts](m.Payload); err == nil {
				c.Router.Locate(trunk, news)
			}
		default:
			answers.Go(func() {
				o.await(conn.Context(), trunk, m)
				_ = conn.Send(&protocol.Message{ID: m.ID, Action: protocol.ActionResponse}) // a broker whose link has ended waits no more
			})
		}
	})
}

func (o *outbound) await(ctx context.Context, trunk *router.Trunk, m *protocol.Message) {
	c := o.cluster
	if m.Type == msgLeaving {
		until(ctx, func() bool { return c.Router.TrunkCalls(trunk) == 0 })
	}
	if revision, err := protocol.Unmarshal[int64](m.Payload); m.Type == msgSettle && err == nil && !c.Etcd.Away() {
		ctx, cancel := context.WithTimeout(ctx, settlePatience)
		defer cancel()
		_ = c.Registry.Await(ctx, revision) // the asker has given up by then
	}
}
