package localapi

import (
	"cmp"
	"context"
	"errors"
	"io"
	"net"
	"net/http"
	"net/http/httptrace"
	"sync"

	"github.com/qmesh/qmesh/localapi/internal/frames"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/http1"
)

// session is one connection of frames.
type session struct {
	frames    *frames.Conn
	socket    io.Closer
	ended     chan struct{} // closed when its reader has
	selectors bool          // the sidecar knows them

	mu       sync.Mutex
	lastID   uint64
	waiting  map[uint64]answers // nil once the session has ended
	serving  map[uint64]*service
	handling map[uint64]*incoming
}

// answer is what counts of an Answer frame.
type answer struct {
	status       int
	header, body []byte
	more         string
	failure      *Error
	lost         bool // the session has ended instead
}

// answers takes those to one frame: a Serve can have two, and the end of the session may follow.
type answers chan answer

var spareAnswers = sync.Pool{New: func() any { return make(answers, 3) }}

// connect returns the session, and opens one if there is none or it has ended.
func (c *Client) connect(ctx context.Context) (*session, error) {
	c.transport()
	if s, err := c.current(); s != nil || err != nil {
		return s, err
	}
	select {
	case c.connecting <- struct{}{}:
		defer func() { <-c.connecting }()
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	if s, err := c.current(); s != nil || err != nil {
		return s, err
	}
	s, err := c.upgrade(ctx)
	if errors.Is(err, protocol.OutcomeUnknown) {
		err = protocol.Errorf(protocol.BrokerUnreachable, "the sidecar closed the connection") // no call was on it
	}
	if err != nil {
		return nil, err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.closed {
		return nil, errors.Join(net.ErrClosed, s.socket.Close())
	}
	c.session = s
	go s.read() // close waits for it
	return s, nil
}

// upgrade opens a session. It reads and writes the socket itself, at less cost than through net/http's wrappers.
func (c *Client) upgrade(ctx context.Context) (*session, error) {
	var socket net.Conn
	ctx = httptrace.WithClientTrace(ctx, &httptrace.ClientTrace{GotConn: func(got httptrace.GotConnInfo) { socket = got.Conn }})
	header := http.Header{"Connection": {"Upgrade"}, "Upgrade": {frames.Upgrade}}
	resp, err := c.send((&http.Request{Header: header}).WithContext(ctx), "/v1/frames")
	if err != nil {
		return nil, err
	}
	if _, upgraded := resp.Body.(io.Writer); !upgraded {
		return nil, errors.Join(errors.New("the socket is not a sidecar's"), resp.Body.Close())
	}
	conn := http1.NewConn(socket) // a sidecar says nothing more until it is asked, so net/http has buffered nothing
	conn.Raw()
	return &session{
		frames: frames.NewConn(conn.Upgraded()), socket: resp.Body, ended: make(chan struct{}),
		selectors: resp.Header.Get(frames.SelectorsHeader) != "",
		waiting:   make(map[uint64]answers), serving: make(map[uint64]*service), handling: make(map[uint64]*incoming),
	}, nil
}

func (c *Client) current() (*session, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.closed {
		return nil, net.ErrClosed
	}
	if s := c.session; s != nil {
		select {
		case <-s.ended:
		default:
			return s, nil
		}
	}
	return nil, nil
}

func (s *session) close() {
	_ = s.socket.Close()
	<-s.ended
}

func (s *session) read() {
	for frame := new(frames.Frame); s.frames.Receive(frame) == nil; {
		s.take(frame)
	}
	_ = s.socket.Close()
	s.frames.Stop()
	s.mu.Lock()
	defer s.mu.Unlock()
	close(s.ended)
	for _, in := range s.handling {
		in.end()
	}
	for _, waiting := range s.waiting {
		waiting <- answer{lost: true}
	}
	s.waiting = nil
}

func (s *session) take(frame *frames.Frame) {
	s.mu.Lock()
	defer s.mu.Unlock()
	switch frame.Kind {
	case frames.Answer:
		if waiting := s.waiting[frame.ID]; len(waiting) < cap(waiting)-1 { // else its caller has gone
			waiting <- answer{status: frame.Status, header: frame.Header, body: frame.Body, more: frame.More, failure: frame.Error}
		}
	case frames.Request:
		if svc := s.serving[frame.Serve]; svc != nil {
			svc.start(s, frame)
		}
	case frames.Cancel:
		if in := s.handling[frame.ID]; in != nil {
			in.end()
		}
	default:
	}
}

// open numbers a frame, and returns where its answers will come. Forget must follow.
func (s *session) open(frame *frames.Frame, serving *service) answers {
	waiting := spareAnswers.Get().(answers)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.lastID++
	frame.ID = s.lastID
	if s.waiting == nil {
		waiting <- answer{lost: true}
	} else {
		s.waiting[frame.ID] = waiting
	}
	if serving != nil {
		s.serving[frame.ID] = serving
	}
	return waiting
}

// post sends a frame. If that fails, await says why.
func (s *session) post(ctx context.Context, frame *frames.Frame) {
	if s.frames.Post(ctx, frame) != nil && ctx.Err() == nil {
		s.close()
	}
}

// forget tells the sidecar too, if that may still be at work on it.
func (s *session) forget(id uint64, waiting answers, cancel bool) {
	s.mu.Lock()
	delete(s.waiting, id)
	delete(s.serving, id)
	s.mu.Unlock()
	if len(waiting) == 0 {
		spareAnswers.Put(waiting)
	}
	if cancel {
		s.frames.PostNow(&frames.Frame{ID: id, Kind: frames.Cancel})
	}
}

func (waiting answers) await(ctx context.Context) (got answer, err error) {
	select {
	case got = <-waiting:
	case <-ctx.Done():
		return got, ctx.Err()
	}
	switch {
	case got.lost:
		return got, uncertain(ctx, io.ErrUnexpectedEOF)
	case got.failure != nil:
		return got, ofCall(decodeHeader(got.header), got.failure)
	}
	return got, nil
}

// exchange makes a call whose request fits a frame.
func (c *Client) exchange(ctx context.Context, call *frames.Frame) (*Response, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	s, err := c.connect(ctx)
	if err != nil {
		return nil, err
	}
	waiting := s.open(call, nil)
	s.post(ctx, call)
	got, err := waiting.await(ctx)
	defer s.forget(call.ID, waiting, err != nil && got.failure == nil || got.more != "")
	if err != nil {
		return nil, err
	}
	resp := &Response{Status: got.status, Header: decodeHeader(got.header), Body: got.body}
	if got.more == "" {
		return resp, nil
	}
	rest, err := c.fetch(ctx, got.more) //nolint:bodyclose // readRest does
	if err == nil {
		resp.Body, err = readRest(resp.Body, rest.Body)
	}
	if err != nil {
		return nil, cmp.Or(ctx.Err(), ofCall(resp.Header, err))
	}
	return resp, nil
}
