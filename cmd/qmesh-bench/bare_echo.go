package main

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net"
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
	waiting chan chan []byte

	mu  sync.Mutex
	out *gatherer // nil until it has connected
}

func (p *pipeline) dial() (caller, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.out == nil {
		socket, err := net.Dial("unix", p.address)
		if err != nil {
			return nil, err
		}
		in, out := cheaply(socket)
		p.out, p.waiting = gather(out), make(chan chan []byte, 1024)
		go p.read(in)
	}
	answers := make(chan []byte, 1)
	return sharedCaller(func(body []byte) ([]byte, error) {
		var whole [small]byte
		copy(whole[:], body)
		p.mu.Lock()
		p.waiting <- answers
		_, _ = p.out.Write(whole[:]) // it cannot fail
		p.mu.Unlock()
		if answer := <-answers; answer != nil {
			return answer[:len(body)], nil
		}
		return nil, errors.New("the bare relays hung up")
	}), nil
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

// startFloor returns the counterparts of HTTP and of the Go client, by their kind.
func startFloor(l *lab) (map[string]*path, error) {
	if _, err := l.startRole("echo-app", "echo-app", l.path("echo.sock")); err != nil {
		return nil, err
	}
	floor := make(map[string]*path)
	for kind, app := range map[string]string{bareHTTP: "app.sock", sealedHTTP: "app.sock", bareShared: "echo.sock", sealedShared: "echo.sock"} {
		socket, relays, err := startBare(l, kind, l.path(app))
		if err != nil {
			return nil, err
		}
		floor[kind] = &path{name: kind, relays: relays, dial: dialHTTP("unix", socket, "/")}
		if app == "echo.sock" {
			floor[kind].dial = (&pipeline{address: socket}).dial
		}
	}
	return floor, nil
}
