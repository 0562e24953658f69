package localapi

import (
	"context"
	"errors"
	"io"
	"net"
	"net/http"
	"sync"

	"github.com/qmesh/qmesh/localapi/internal/frames"
	"github.com/qmesh/qmesh/protocol"
)

// session is one connection of frames.
type session struct {
	frames    *frames.Conn
	socket    io.Closer
	ended     chan struct{} // closed when its reader has
	selectors bool          // the sidecar knows them

	mu       sync.Mutex
	lastID   uint64
	waiting  map[uint64]chan *frames.Frame
	serving  map[uint64]*service
	handling map[uint64]context.CancelFunc
}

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
	header := http.Header{"Connection": {"Upgrade"}, "Upgrade": {frames.Upgrade}}
	resp, err := c.send((&http.Request{Header: header}).WithContext(ctx), "/v1/frames")
	if errors.Is(err, protocol.OutcomeUnknown) {
		err = protocol.Errorf(protocol.BrokerUnreachable, "the sidecar closed the connection") // no call was on it
	}
	if err != nil {
		return nil, err
	}
	socket, upgraded := resp.Body.(io.ReadWriteCloser)
	if !upgraded {
		return nil, errors.Join(errors.New("the socket is not a sidecar's"), resp.Body.Close())
	}
	s := &session{
		frames: frames.NewConn(socket, socket), socket: socket, ended: make(chan struct{}),
		selectors: resp.Header.Get(frames.SelectorsHeader) != "",
		waiting:   make(map[uint64]chan *frames.Frame), serving: make(map[uint64]*service), handling: make(map[uint64]context.CancelFunc),
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.closed {
		return nil, errors.Join(net.ErrClosed, socket.Close())
	}
	c.session = s
	go s.read() // close waits for it
	return s, nil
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
	defer close(s.ended)
	defer s.frames.Stop()
	defer s.socket.Close()
	for {
		frame, err := s.frames.Receive()
		s.mu.Lock()
		switch {
		case err != nil:
			for _, cancel := range s.handling {
				cancel()
			}
			s.mu.Unlock()
			return
		case frame.Kind == frames.Answer:
			select {
			case s.waiting[frame.ID] <- frame:
			default: // its caller has gone
			}
		case frame.Kind == frames.Request && s.serving[frame.Serve] != nil:
			s.serving[frame.Serve].start(s, frame)
		case frame.Kind == frames.Cancel && s.handling[frame.ID] != nil:
			s.handling[frame.ID]()
		}
		s.mu.Unlock()
	}
}

// open numbers a frame, and returns where its answers will come. A Serve can have two.
func (s *session) open(frame *frames.Frame, serving *service) <-chan *frames.Frame {
	answers := make(chan *frames.Frame, 2)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.lastID++
	frame.ID, s.waiting[s.lastID] = s.lastID, answers
	if serving != nil {
		s.serving[frame.ID] = serving
	}
	return answers
}

// post sends a frame. If that fails, await says why.
func (s *session) post(ctx context.Context, frame *frames.Frame) {
	if s.frames.Post(ctx, frame) != nil && ctx.Err() == nil {
		s.close()
	}
}

// forget tells the sidecar too, if that may still be at work on it.
func (s *session) forget(id uint64, cancel bool) {
	s.mu.Lock()
	delete(s.waiting, id)
	delete(s.serving, id)
	s.mu.Unlock()
	if cancel {
		s.frames.PostNow(&frames.Frame{ID: id, Kind: frames.Cancel})
	}
}

func (s *session) await(ctx context.Context, answers <-chan *frames.Frame) (answer *frames.Frame, err error) {
	select {
	case answer = <-answers:
	case <-ctx.Done():
		return nil, ctx.Err()
	case <-s.ended:
		if len(answers) == 0 {
			return nil, uncertain(ctx, io.ErrUnexpectedEOF)
		}
		answer = <-answers
	}
	if answer.Error != nil {
		return answer, ofCall(decodeHeader(answer.Header), answer.Error)
	}
	return answer, nil
}

// exchange makes a call. Unless it fails, done must be called when the rest of the answer is no longer needed.
func (c *Client) exchange(ctx context.Context, call *frames.Frame) (answer *frames.Frame, done func(), err error) {
	if err := ctx.Err(); err != nil {
		return nil, nil, err
	}
	s, err := c.connect(ctx)
	if err != nil {
		return nil, nil, err
	}
	answers := s.open(call, nil)
	s.post(ctx, call)
	answer, err = s.await(ctx, answers)
	done = func() { s.forget(call.ID, answer == nil || answer.More != "") }
	if err != nil {
		done()
	}
	return answer, done, err
}
