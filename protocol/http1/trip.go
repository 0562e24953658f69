package http1

import (
	"context"
	"errors"
	"net/http"
	"runtime"
	"sync"
)

// Trip is one request on a client's connection. Set its exported fields, and call Run once.
type Trip struct {
	Conn    *Conn
	Request *Request
	Host    string
	// Raw sends no head and expects none: the connection itself is the tunnel.
	Raw bool
	// Duplex sets the response's Sent, for a request whose body may outlast the answer.
	Duplex bool
	// Interim, if set, is told the status of each 1xx response.
	Interim func(status int)
	// Cut closes the connection so that the server sees a fault. It may be called more than once.
	Cut func()
	// Done takes the connection back after an exchange that ran to its end, or a raw one whose request did.
	Done func()

	unwatch  func() bool
	sending  chan struct{} // closed when the goroutine that writes the request's stream has ended; nil without one
	sent     chan error    // yields its outcome
	writeErr error
	stream   Stream // of the answer
	released sync.Once
}

// Run blocks for the head of the answer, which must be closed. It also reports whether any byte was written; if none
// was, the request's stream is untouched. When ctx ends, the connection is cut.
func (t *Trip) Run(ctx context.Context) (resp *Response, written bool, err error) {
	t.unwatch = afterEnd(ctx, t.Cut)
	if t.Raw {
		resp = &Response{Status: http.StatusOK, Content: Content{Stream: t.Conn.Raw()}}
	} else if resp, written, err = t.exchangeHeads(); err != nil {
		t.writeErr = errors.Join(t.stopSending(), err)
		t.release()
		return nil, written, err
	}
	if resp.Tunnels(t.Request) {
		t.send(func() error { return t.Conn.WriteRaw(t.Request.Content) })
	}
	if t.sending != nil && (t.Duplex || resp.Tunnels(t.Request)) {
		resp.Sent = t.sent
	}
	t.stream = resp.Stream
	if resp.Stream == nil {
		t.release()
	} else {
		resp.Stream = (*tripStream)(t)
	}
	return resp, true, nil
}

// afterEnd asks a context that has the method directly, since context.AfterFunc would first have it make its channel.
func afterEnd(ctx context.Context, do func()) (stop func() bool) {
	if own, ok := ctx.(interface{ AfterFunc(func()) func() bool }); ok {
		return own.AfterFunc(do)
	}
	return context.AfterFunc(ctx, do)
}

func (t *Trip) exchangeHeads() (resp *Response, written bool, err error) {
	rest, written, err := t.Conn.WriteRequest(t.Request, t.Host)
	t.writeErr = err
	if !written {
		return nil, false, err
	}
	if rest != nil {
		t.send(rest) // the server may answer while it reads, or without reading
	}
	runtime.Gosched() // a read at once finds nothing; after the other calls' turn it often finds the answer
	resp, err = t.Conn.ReadResponse(t.Request, func(status int) {
		if t.Interim != nil {
			t.Interim(status)
		}
	})
	return resp, true, err
}

// send writes beside the reading. If the body breaks off, the server must not take what it got for all of it.
func (t *Trip) send(write func() error) {
	t.sending, t.sent = make(chan struct{}), make(chan error, 1)
	go func() {
		err := write()
		t.writeErr = err
		if errors.Is(err, ErrSource) {
			t.Cut()
		}
		close(t.sending)
		t.sent <- err
	}()
}

// stopSending returns an error unless the whole request has been written.
func (t *Trip) stopSending() error {
	if t.sending != nil {
		select {
		case <-t.sending:
		default:
			t.Cut()
			t.Request.Close()
			<-t.sending
			return ErrSource
		}
	}
	return t.writeErr
}

func (t *Trip) release() {
	t.released.Do(func() {
		if watched := t.unwatch(); t.stopSending() == nil && watched && (t.Raw || !t.Conn.unread.Load()) {
			t.Done()
		} else {
			t.Cut()
		}
	})
}

// tripStream is the answer's stream, whose closing ends the trip.
type tripStream Trip

func (s *tripStream) Next() ([]byte, error) { return s.stream.Next() }
func (s *tripStream) Trailer() Header       { return s.stream.Trailer() }

func (s *tripStream) Close() {
	s.stream.Close()
	(*Trip)(s).release()
}
