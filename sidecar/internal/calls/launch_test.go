package calls

import (
	"context"
	"log/slog"
	"testing"

	"github.com/qmesh/qmesh/localapi/server"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/http1"
	"github.com/qmesh/qmesh/sidecar/internal/access"
	"github.com/qmesh/qmesh/sidecar/internal/metrics"
	"github.com/qmesh/qmesh/sidecar/internal/places"
	"github.com/qmesh/qmesh/sidecar/internal/session"
)

// signpost is a path that carries nothing, and whose one route is to a qconn client.
type signpost struct {
	Path
	session.Terms
	calls  *session.Session
	routes protocol.Routes
}

func newSignpost(machine string) *signpost {
	p := &signpost{routes: protocol.Routes{Routes: []protocol.Route{{Machine: machine, Qconn: true}}}}
	p.calls = session.New(nil, "nobody", p, nil)
	return p
}

func (p *signpost) Calls() *session.Session                        { return p.calls }
func (p *signpost) FramePayload() int                              { return protocol.MaxInline }
func (p *signpost) Known(protocol.Resolve) (*protocol.Routes, int) { return &p.routes, 0 }

func (p *signpost) Resolve(context.Context, protocol.Resolve) (*protocol.Routes, int, error) {
	return nil, 0, session.ErrOver
}

// handover is two paths, of which the first closes just as a call sets out.
type handover struct{ before, after Path }

func (h handover) Open() Path                                       { return h.before }
func (h handover) Try(_ context.Context, do func(Path) error) error { return do(h.after) }

func TestRoutesDoNotOutliveTheirPath(t *testing.T) {
	t.Parallel()
	c := &Caller{
		Paths: handover{newSignpost("matched-once"), newSignpost("matches-now")}, Rules: new(access.Rules), Places: places.New(1, "of a test"),
		Logger: slog.New(slog.DiscardHandler), Metrics: metrics.New("test").Made,
	}
	o := c.newOutbound(server.Call{App: server.App{Privileged: true}, To: protocol.Target{DeviceType: "till"}, Request: new(http1.Request)})
	if o.launch(nil) {
		t.Fatal("a call to a qconn client was launched")
	}
	if _, err := o.Await(t.Context()); o.last == nil || o.last.Machine != "matches-now" {
		t.Fatalf("the call was offered to %+v, and ended with %v", o.last, err)
	}
}
