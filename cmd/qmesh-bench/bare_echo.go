package main

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net"
	"runtime"
	"sync"
)

// echoBytes is the app behind the bare relays that stands for one with the Go client.
func echoBytes(_ context.Context, args []string) error {
	listener, err := net.Listen("unix", args[0])
	for err == nil {
		var socket net.Conn
		if socket, err = listener.Accept(); err == nil {
			go func() {
				defer socket.Close()
				in, out := cheaply(socket)
				_, _ = io.Copy(out, struct{ io.Reader }{in}) // the caller checks what it gets
			}()
		}
	}
	return err
}

// pipeline is the least that a shared client can be: small bodies go out in batches, and come back in their order.
type pipeline struct {
	address string
	connect sync.Mutex
	wake    chan struct{} // nil until it has connected
	waiting chan chan []byte

	mu       sync.Mutex
	gathered []byte
}

func (p *pipeline) dial() (caller, error) {
	p.connect.Lock()
	defer p.connect.Unlock()
	if p.wake == nil {
		socket, err := net.Dial("unix", p.address)
		if err != nil {
			return nil, err
		}
		in, out := cheaply(socket)
		p.wake, p.waiting = make(chan struct{}, 1), make(chan chan []byte, 1024)
		go p.write(out)
		go p.read(in)
	}
	answers := make(chan []byte, 1)
	return sharedCaller(func(body []byte) ([]byte, error) {
		p.mu.Lock()
		p.gathered = append(append(p.gathered, body...), make([]byte, small-len(body))...)
		p.waiting <- answers
		p.mu.Unlock()
		select {
		case p.wake <- struct{}{}:
		default:
		}
		if answer := <-answers; answer != nil {
			return answer[:len(body)], nil
		}
		return nil, errors.New("the bare relays hung up")
	}), nil
}

func (p *pipeline) write(out io.Writer) {
	var batch []byte
	for range p.wake {
		runtime.Gosched()
		p.mu.Lock()
		batch, p.gathered = p.gathered, batch[:0]
		p.mu.Unlock()
		_, _ = out.Write(batch) // a fault shows in the reading
	}
}

func (p *pipeline) read(in io.Reader) {
	var body [small]byte
	for answers := range p.waiting {
		if _, err := io.ReadFull(in, body[:]); err != nil {
			answers <- nil
		} else {
			answers <- bytes.Clone(body[:])
		}
	}
}

// startFloor returns the bare relays' counterparts of HTTP and of the Go client.
func startFloor(l *lab) (overHTTP, shared *path, err error) {
	if _, err := l.startRole("echo-app", "echo-app", l.path("echo.sock")); err != nil {
		return nil, nil, err
	}
	overHTTP, shared = &path{name: "bare relays, HTTP"}, &path{name: "bare relays, shared"}
	var socket string
	if socket, overHTTP.relays, err = startBare(l, "bare-http", l.path("app.sock")); err != nil {
		return nil, nil, err
	}
	overHTTP.dial = dialHTTP("unix", socket, "/")
	socket, shared.relays, err = startBare(l, "bare-shared", l.path("echo.sock"))
	shared.dial = (&pipeline{address: socket}).dial
	return overHTTP, shared, err
}
