package router

import (
	"context"
	"crypto/tls"
	"errors"
	"log/slog"
	"net"
	"path/filepath"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/qmesh/qmesh/broker/internal/audit"
	"github.com/qmesh/qmesh/broker/internal/authority"
	"github.com/qmesh/qmesh/broker/internal/metrics"
	"github.com/qmesh/qmesh/broker/internal/registry"
	"github.com/qmesh/qmesh/broker/internal/store"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/link"
	"github.com/qmesh/qmesh/protocol/pki"
)

const patience = 10 * time.Second

// rig is two routers on one store, with a trunk each way.
type rig struct {
	*testing.T
	a, b     *hub
	tasks    sync.WaitGroup
	address  string
	client   *tls.Config
	accepted chan *link.Conn
}

// hub is one broker's router and registry.
type hub struct {
	*Router
	store.Store
	registry *registry.Registry
	cutOff   atomic.Bool // from the store's news
	inbound  *link.Conn
	trunks   []*Trunk
}

func (h *hub) Watch(ctx context.Context, prefix string, apply func(store.Update) error) error {
	return h.Store.Watch(ctx, prefix, func(update store.Update) error {
		if h.cutOff.Load() {
			return nil
		}
		return apply(update)
	})
}

func newRig(t *testing.T) *rig {
	t.Parallel()
	r := &rig{T: t, accepted: make(chan *link.Conn)}
	bolt, err := store.OpenBolt(filepath.Join(t.TempDir(), "broker.db"))
	r.must(err)
	t.Cleanup(func() { r.tasks.Wait(); r.must(bolt.Close()) })
	ca, err := authority.StoredCA(t.Context(), bolt)
	r.must(err)
	r.listen(ca)
	r.a, r.b = r.newHub(bolt, ca), r.newHub(bolt, ca)
	r.join(r.a, r.b, "b")
	r.join(r.b, r.a, "a")
	return r
}

func (r *rig) listen(ca *pki.Authority) {
	cert, err := ca.IssueBroker([]string{"localhost"}, time.Now(), time.Hour)
	r.must(err)
	socket, err := new(net.ListenConfig).Listen(r.Context(), "tcp", "127.0.0.1:0")
	r.must(err)
	alpn := []string{protocol.ALPNQmesh}
	r.address, r.client = socket.Addr().String(), &tls.Config{NextProtos: alpn, InsecureSkipVerify: true}
	listener := &link.Listener{TCP: socket, TLS: &tls.Config{NextProtos: alpn, Certificates: []tls.Certificate{*cert}}}
	r.tasks.Go(func() { _ = listener.Serve(r.Context(), func(conn *link.Conn) { r.accepted <- conn }) })
}

func (r *rig) newHub(shared store.Store, ca *pki.Authority) *hub {
	h, logger := &hub{Store: shared}, slog.New(slog.DiscardHandler)
	log := audit.New(shared, logger)
	h.registry = registry.New(registry.Config{Store: h, Audit: log, Authority: ca, CertLifetime: time.Hour})
	h.Router = New(Config{
		Registry: h.registry, Audit: log, Logger: logger, Metrics: metrics.New("test", nil),
		RequestTimeout: time.Minute, MaxFrame: 1 << 20, MaxUnapproved: 10 << 10,
		Announce: func(news Whereabouts) {
			_ = h.inbound.Send(&protocol.Message{Action: protocol.ActionRequest, Payload: protocol.Marshal(news)})
		},
	})
	r.tasks.Go(func() { _ = h.registry.Run(r.Context(), h.Router) })
	r.must(h.registry.Loaded(r.Context()))
	return h
}

func (r *rig) pair() (dialled, accepted *link.Conn) {
	socket, err := new(net.Dialer).DialContext(r.Context(), "tcp", r.address)
	r.must(err)
	dialled, err = link.DialTCP(r.Context(), socket, r.client)
	r.must(err)
	return dialled, <-r.accepted
}

func (r *rig) run(conn *link.Conn, handle link.Handler, after func()) {
	context.AfterFunc(r.Context(), func() { conn.Close(link.ReasonDone, "the test is over") })
	r.tasks.Go(func() { _ = conn.Run(handle); after() })
}

func (r *rig) join(from, to *hub, name string) {
	dialled, accepted := r.pair()
	out, in := NewTrunk(dialled, name), NewTrunk(accepted, "")
	to.inbound, from.trunks, to.trunks = accepted, append(from.trunks, out), append(to.trunks, in)
	r.run(accepted, func(m *protocol.Message, body *link.BodyReader) { to.HandleTrunk(in, m, body) }, func() { to.CloseTrunk(in) })
	r.run(dialled, func(m *protocol.Message, body *link.BodyReader) {
		if m.Action != protocol.ActionRequest {
			from.HandleTrunk(out, m, body)
		} else if news, err := protocol.Unmarshal[Whereabouts](m.Payload); err == nil {
			from.Locate(out, news)
		}
	}, func() { from.CloseTrunk(out) })
}

func (r *rig) must(err error) {
	r.Helper()
	if err != nil {
		r.Fatal(err)
	}
}

func (r *rig) until(what string, holds func() bool) {
	r.Helper()
	for end := time.Now().Add(patience); !holds(); time.Sleep(time.Millisecond) {
		if time.Now().After(end) {
			r.Fatal("never: " + what)
		}
	}
}

// enrol lets a machine in at a, in place of any of that name.
func (r *rig) enrol(name string) pki.Identity {
	key, err := pki.NewKey()
	r.must(err)
	csr, err := pki.NewCSR(name, key)
	r.must(err)
	terms, err := r.a.registry.Terms(registry.BrokerActor, name, "", registry.Approval{Replace: true})
	r.must(err)
	cert, err := r.a.registry.Enrol(r.Context(), terms, csr, "")
	r.must(err)
	id, err := pki.IdentityOf(cert)
	r.must(err)
	r.must(r.a.registry.SetDevices(r.Context(), id.ID, []protocol.Device{{Name: "till", Messages: []string{"ring"}}}))
	if !r.b.cutOff.Load() {
		r.must(r.b.registry.CatchUp(r.Context()))
	}
	return id
}

// host is a machine's end of a link.
type host struct {
	*rig
	conn    *link.Conn
	session *Session
	frames  chan *protocol.Message
	ousted  atomic.Bool
}

func (r *rig) attach(at *hub, id pki.Identity, instance string) (*host, error) {
	dialled, accepted := r.pair()
	h := &host{rig: r, conn: dialled, frames: make(chan *protocol.Message, 64)}
	r.run(dialled, func(m *protocol.Message, _ *link.BodyReader) { h.frames <- m }, func() {})
	var err error
	h.session, err = at.Attach(Arrival{
		Conn: accepted, MachineID: id.ID, Counter: id.Counter, Hello: protocol.Hello{Instance: instance},
		Welcome: func(protocol.StateChange) {}, Ousted: func() { h.ousted.Store(true) },
	})
	if err != nil {
		accepted.Discard()
		return nil, err
	}
	r.run(accepted, func(m *protocol.Message, body *link.BodyReader) { at.Handle(h.session, m, body) }, func() { at.Detach(h.session) })
	return h, nil
}

// connect returns once the other router has heard of the link.
func (r *rig) connect(at *hub, id pki.Identity, instance string) *host {
	h, err := r.attach(at, id, instance)
	r.must(err)
	r.heard(at, id)
	return h
}

func (r *rig) heard(of *hub, id pki.Identity) {
	other := map[*hub]*hub{r.a: r.b, r.b: r.a}[of]
	of.mu.Lock()
	want := of.known[id.ID].announced
	of.mu.Unlock()
	r.until("the other router hears of a link", func() bool {
		other.mu.Lock()
		defer other.mu.Unlock()
		p := other.known[id.ID]
		return p != nil && len(p.remote) == 1 && p.remote[0].since == want.Since && p.remote[0].standby == want.Standby
	})
}

func ring(id uint64, machine string) *protocol.Message {
	return &protocol.Message{ID: id, Action: protocol.ActionRequest, Type: "ring", Target: protocol.Target{Machine: machine}}
}

func (h *host) send(m *protocol.Message) { h.Helper(); h.must(h.conn.Send(m)) }

func (h *host) next(action protocol.Action) *protocol.Message {
	h.Helper()
	select {
	case m := <-h.frames:
		if m.Action != action {
			h.Fatalf("got %+v, want the action %v", m, action)
		}
		return m
	case <-time.After(patience):
		h.Fatal("no frame came")
		return nil
	}
}

func (h *host) fails(code protocol.Code, undelivered bool) {
	h.Helper()
	if m := h.next(protocol.ActionResponse); !errors.Is(m.Err(), code) || m.Undelivered != undelivered {
		h.Fatalf("got %v (undelivered: %v), want %v (%v)", m.Err(), m.Undelivered, code, undelivered)
	}
}

// calls makes one call, which must reach this link and come back.
func (h *host) calls(name string, handler *host) {
	h.Helper()
	h.send(ring(99, name))
	handler.send(&protocol.Message{ID: handler.next(protocol.ActionRequest).ID, Action: protocol.ActionResponse})
	h.must(h.next(protocol.ActionResponse).Err())
}

// settled waits until neither router has a call, and each knows so many machines.
func (r *rig) settled(machines int) {
	r.Helper()
	for _, h := range []*hub{r.a, r.b} {
		r.until("nothing is left behind", func() bool {
			calls, _ := h.Load()
			h.mu.Lock()
			defer h.mu.Unlock()
			for _, t := range h.trunks {
				if len(t.calls) > 0 || len(t.sessions) > machines {
					return false
				}
			}
			return calls == 0 && len(h.known) == machines
		})
	}
}
