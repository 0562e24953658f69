package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"

	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol/http1"
)

// path is one way from a caller to an echoing app.
type path struct {
	name   string
	relays []*process // whose processor time and memory count
	dial   func() (caller, error)
}

// caller makes one call at a time. Its answer is valid until the next.
type caller interface {
	call(body []byte) ([]byte, error)
	io.Closer
}

// httpCaller keeps one connection, as load generators do, so that little of the machine goes into making the load.
type httpCaller struct {
	net.Conn
	http   *http1.Conn
	target string
	answer []byte
}

func dialHTTP(network, address, target string) func() (caller, error) {
	return func() (caller, error) {
		conn, err := net.Dial(network, address)
		if err != nil {
			return nil, err
		}
		return &httpCaller{Conn: conn, http: http1.NewConn(conn), target: target}, nil
	}
}

func (c *httpCaller) call(body []byte) ([]byte, error) {
	req := &http1.Request{Method: "POST", Target: c.target, Content: http1.Content{Data: body}}
	if _, _, err := c.http.WriteRequest(req, "bench"); err != nil {
		return nil, err
	}
	resp, err := c.http.ReadResponse(req, func(int) {})
	if err != nil {
		return nil, err
	}
	defer resp.Close()
	for c.answer = append(c.answer[:0], resp.Data...); resp.Stream != nil; {
		piece, err := resp.Stream.Next()
		if errors.Is(err, io.EOF) {
			break
		}
		c.answer = append(c.answer, piece...)
		if err != nil {
			return nil, err
		}
	}
	if resp.Status != 200 {
		return nil, fmt.Errorf("status %d: %.200s", resp.Status, c.answer)
	}
	return c.answer, nil
}

// sharedCaller is a client that all callers use together, as one program's goroutines would.
type sharedCaller func(body []byte) ([]byte, error)

func (c sharedCaller) call(body []byte) ([]byte, error) { return c(body) }
func (sharedCaller) Close() error                       { return nil }
func (c sharedCaller) dial() (caller, error)            { return c, nil }

func goCaller(ctx context.Context, socket string) sharedCaller {
	client := &localapi.Client{Socket: socket}
	return func(body []byte) ([]byte, error) {
		resp, err := client.Call(ctx, localapi.Request{Target: "@go-echo", Message: message, Body: body})
		if err != nil {
			return nil, err
		}
		return resp.Body, nil
	}
}

// works makes one call.
func (p *path) works() error {
	c, err := p.dial()
	if err != nil {
		return err
	}
	defer c.Close()
	_, err = c.call([]byte("ready?"))
	return err
}
