// Package session keeps the calls in flight on one link, whoever is at its other end.
package session

import (
	"errors"
	"sync"
	"time"

	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/crew"
	"github.com/qmesh/qmesh/protocol/link"
	"github.com/qmesh/qmesh/protocol/seal"
)

// HelloID is left to the request that opens a link.
const HelloID = 1

// ErrOver means that a session took no new call, and nothing was sent. Another may have taken its place.
var ErrOver = errors.New("the link is closing")

// Terms are what the two ends of a link have settled. Every call asks for some, so none of the methods may block.
type Terms interface {
	// MachineID returns the ID that this machine has shown.
	MachineID() string
	// Self returns this machine's side of a sealing handshake, under the name by which the other machine knows it. That is
	// empty for a handshake that this one begins.
	Self(name string) seal.Self
	// Renaming reports whether the machine's name is changing, or has only just.
	Renaming() bool
	// FramePayload returns the largest payload that a frame may carry.
	FramePayload() int
	// RequestTimeout returns the silence after which a call is ended.
	RequestTimeout() time.Duration
}

// Session is safe for concurrent use.
type Session struct {
	Terms

	conn    *link.Conn
	far     string
	serve   func(*Incoming)
	retired chan struct{}
	workers crew.Crew

	mu       sync.Mutex
	lastID   uint64
	outgoing map[uint64]*Outgoing
	incoming map[uint64]*Incoming
	served   sync.Cond // signalled when no incoming call is left
	draining bool
	drained  bool
}

// New returns a session that must be given the link's frames, and then closed. Far names the other end in errors. Serve
// takes each request on the link's reader, so it must not block.
func New(conn *link.Conn, far string, terms Terms, serve func(*Incoming)) *Session {
	s := &Session{
		Terms: terms, conn: conn, far: far, serve: serve, retired: make(chan struct{}),
		lastID: HelloID, outgoing: make(map[uint64]*Outgoing), incoming: make(map[uint64]*Incoming),
	}
	s.served.L = &s.mu
	return s
}

// Handle is the link.Handler for the frames of calls.
func (s *Session) Handle(m *protocol.Message, body *link.BodyReader) {
	switch m.Action {
	case protocol.ActionRequest:
		s.receive(m, body)
	case protocol.ActionResponse:
		s.deliver(m, body)
	default:
		body.Close()
		s.signal(m)
	}
}

func (s *Session) signal(m *protocol.Message) {
	var watcher Watcher
	s.mu.Lock()
	switch out, in := s.outgoing[m.ID], s.incoming[m.ID]; {
	case m.Signal == protocol.SignalAccepted && out != nil:
		out.accept()
	case m.Signal == protocol.SignalCancel && in != nil:
		watcher = in.abort()
	case m.Signal == protocol.SignalLeft && in != nil && in.onLeft != nil:
		s.workers.Go(in.onLeft)
		in.onLeft = nil
	case m.Signal == protocol.SignalDrain && !isClosed(s.retired):
		close(s.retired)
		s.beginDrain()
	}
	s.mu.Unlock()
	wake(watcher)
}

// Watcher stands in for a goroutine that would wait on a call. Wake is called once at most, with no lock held, and must
// not block.
type Watcher interface{ Wake() }

func wake(watchers ...Watcher) {
	for _, w := range watchers {
		if w != nil {
			w.Wake()
		}
	}
}

// Close follows the end of the link. It fails the calls that were sent with lost, and waits for those that it handles.
func (s *Session) Close(lost error) {
	var watchers []Watcher
	s.mu.Lock()
	for _, out := range s.outgoing {
		watchers = append(watchers, out.fail(lost))
	}
	for _, in := range s.incoming {
		watchers = append(watchers, in.abort())
	}
	s.mu.Unlock()
	wake(watchers...)

	s.mu.Lock()
	for len(s.incoming) > 0 {
		s.served.Wait()
	}
	s.mu.Unlock()
	s.workers.Wait()
}

// Backlog returns the bytes that wait for the link. It takes every lock that a call does.
func (s *Session) Backlog() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.conn.Backlog()
}

func isClosed(c chan struct{}) bool {
	select {
	case <-c:
		return true
	default:
		return false
	}
}
