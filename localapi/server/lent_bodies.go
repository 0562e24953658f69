package server

import (
	"context"
	"net/http"
	"sync"
	"time"

	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/http1"
	"github.com/qmesh/qmesh/protocol/pki"
)

// fetchPatience is how long an app has to ask for the rest of an answer.
const fetchPatience = 30 * time.Second

// lentBodies are the streams that frames have announced. Each is fetched over a connection of its own, so that one
// which is read slowly holds up no frame.
type lentBodies struct {
	mu     sync.Mutex
	byName map[string]*lentBody
}

type lentBody struct {
	bodies  *lentBodies
	name    string // random, and so also the right to fetch it
	owner   uint32
	stream  http1.Stream
	claimed chan struct{}
	done    chan struct{}
}

func (b *lentBodies) lend(app App, stream http1.Stream) *lentBody {
	body := &lentBody{bodies: b, name: pki.NewID(16), owner: app.UID, stream: stream, claimed: make(chan struct{}), done: make(chan struct{})}
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.byName == nil {
		b.byName = make(map[string]*lentBody)
	}
	b.byName[body.name] = body
	return body
}

// reclaim withdraws the offer. A fetch in progress ends with the stream.
func (l *lentBody) reclaim() {
	l.bodies.mu.Lock()
	defer l.bodies.mu.Unlock()
	delete(l.bodies.byName, l.name)
}

// await returns when the body has been fetched, or will not be.
func (l *lentBody) await(ctx context.Context) {
	select {
	case <-l.claimed:
	case <-ctx.Done():
	case <-time.After(fetchPatience):
		return
	}
	select {
	case <-l.done:
	case <-ctx.Done():
	}
}

func (s *Server) fetchBody(x *exchange) error {
	s.bodies.mu.Lock()
	body := s.bodies.byName[x.params[0]]
	if body == nil || body.owner != x.app.UID {
		s.bodies.mu.Unlock()
		return protocol.Errorf(protocol.RequestGone, "the body has been fetched, or its call has ended")
	}
	delete(s.bodies.byName, body.name)
	s.bodies.mu.Unlock()
	close(body.claimed)
	defer close(body.done)
	var err error
	x.answered, err = x.http.WriteResponse(x.request, &http1.Response{Status: http.StatusOK, Content: http1.Content{Stream: body.stream}})
	return err
}
