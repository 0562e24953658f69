// Package mux carries one two-way stream and many one-way streams over a connection, in the frames of yamux.
//
// It has no goroutine of its own to hand bytes to. Whoever writes to a stream writes to the connection, the first stream
// ahead of the others, and whoever reads the first stream reads for all of them.
package mux

import (
	"context"
	"errors"
	"io"
	"math"
	"net"
	"sync"
)

// What a session or a stream ends with, beside the errors of the connection.
var (
	errMalformed = errors.New("the peer breaks the rules of yamux")
	errStalled   = errors.New("the peer does not read")
	errReset     = errors.New("the peer gave the stream up")
	errEnded     = errors.New("the stream is closed")
	errOutOfIDs  = errors.New("the link has used all its stream numbers")
)

// Wire is the connection. Close must end a Read or a Send.
type Wire interface {
	io.ReadCloser
	// Send writes both, in as few packets as it can.
	Send(head, data []byte) error
}

// Config describes one end.
type Config struct {
	Client bool
	// Window bounds the unread bytes of a stream. It is at least FirstWindow, and twice that once 128 KiB have been read.
	Window uint32
}

// Session is safe for concurrent use. It must be closed.
type Session struct {
	config  Config
	wire    Wire
	control *Sender
	in      reader

	// Each holds a token for whoever has that place.
	unaccepted chan struct{}
	bodyTurn   chan struct{} // the one-way streams queue here, so that only one of them is ahead of the first stream
	wireTurn   chan struct{}

	head    []byte // for whoever has the wire
	arrived chan struct{}
	done    chan struct{}
	tellers sync.WaitGroup

	mu        sync.Mutex
	err       error
	nextID    uint32
	senders   map[uint32]*Sender
	receivers map[uint32]*Receiver
	waiting   []*Receiver
	notes     []byte // frames without data, which go with the next write
	telling   bool
}

// New starts nothing. No stream gets anywhere until Control is called and its stream is read.
func New(wire Wire, config Config) *Session {
	s := &Session{
		config: config, wire: wire, nextID: 2, senders: make(map[uint32]*Sender), receivers: make(map[uint32]*Receiver),
		unaccepted: make(chan struct{}, backlog), bodyTurn: make(chan struct{}, 1), wireTurn: make(chan struct{}, 1),
		arrived: make(chan struct{}, 1), done: make(chan struct{}),
	}
	s.control = s.newSender(controlID)
	s.control.accepted = true
	if config.Client {
		s.nextID, s.in.begun = controlID+2, true
		s.notes = header{kindCredit, flagOpen, controlID, controlWindow - FirstWindow}.appendTo(nil)
	}
	return s
}

// Control returns the first stream, on a server once the client has opened it. One goroutine must keep reading it, and
// that one must not wait for another stream.
func (s *Session) Control() (io.ReadWriter, error) {
	for !s.in.begun {
		if err := s.readFrame(); err != nil {
			return nil, s.fail(err)
		}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.tell()
	return controlStream{s}, s.err
}

// Open blocks while the peer has too many streams to accept.
func (s *Session) Open(ctx context.Context) (*Sender, error) {
	select {
	case s.unaccepted <- struct{}{}:
	case <-s.done:
		return nil, s.err
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.nextID >= math.MaxUint32-1 {
		s.end(errOutOfIDs)
	}
	if s.err != nil {
		return nil, s.err
	}
	w := s.newSender(s.nextID)
	s.nextID += 2
	s.notes = header{kindCredit, flagOpen, w.id, 0}.appendTo(s.notes) // its first data or its end takes this along
	return w, nil
}

// Accept blocks for a stream, which must be aborted in the end. One goroutine calls it at a time.
func (s *Session) Accept(ctx context.Context) (*Receiver, error) {
	for {
		if r := s.takeWaiting(); r != nil {
			return r, nil
		}
		select {
		case <-s.arrived:
		case <-s.done:
			return nil, s.err
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}

func (s *Session) takeWaiting() *Receiver {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.waiting) == 0 {
		return nil
	}
	r := s.waiting[0]
	s.waiting[0], s.waiting = nil, s.waiting[1:]
	r.grant(flagAccept, s.config.Window-FirstWindow)
	return r
}

// Receiving counts the streams that the peer has opened and this side has not aborted.
func (s *Session) Receiving() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return len(s.receivers)
}

// Close ends every stream.
func (s *Session) Close() {
	_ = s.fail(net.ErrClosed)
	s.tellers.Wait()
}

// fail returns the first cause.
func (s *Session) fail(cause error) error {
	s.mu.Lock()
	s.end(cause)
	s.mu.Unlock()
	_ = s.wire.Close()
	return s.err
}

// end runs under the lock. The reader meets the cause after its next read at the latest.
func (s *Session) end(cause error) {
	if s.err == nil {
		s.err = cause
		close(s.done)
	}
}

func nudge(waiter chan struct{}) {
	select {
	case waiter <- struct{}{}:
	default:
	}
}
