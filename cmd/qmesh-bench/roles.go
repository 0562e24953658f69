package main

import (
	"context"
	"io"
	"net"
	"net/http"
	"strconv"
	"sync"

	"github.com/qmesh/qmesh/localapi"
)

// roles are the parts that this program plays in processes of their own.
var roles = map[string]func(ctx context.Context, args []string) error{
	"http-app":    serveApp,
	"go-app":      handleFrames,
	"nats-server": serveNATS,
	"nats-app":    answerNATS,
	"bare-hub":    runBareHub,
	"bare-entry":  runBareEntry,
	"bare-exit":   runBareExit,
	"echo-app":    echoBytes,
	"fleet":       runFleet,
}

// serveApp echoes on a Unix socket, with plain net/http.
func serveApp(_ context.Context, args []string) error {
	listener, err := net.Listen("unix", args[0])
	if err != nil {
		return err
	}
	bodies := sync.Pool{New: func() any { return new([large]byte) }}
	return http.Serve(listener, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		room := bodies.Get().(*[large]byte)
		defer bodies.Put(room)
		body := room[:min(max(r.ContentLength, 0), large)]
		if r.ContentLength > large {
			body = make([]byte, min(r.ContentLength, 4*large))
		}
		if _, err := io.ReadFull(r.Body, body); err != nil {
			panic(http.ErrAbortHandler)
		}
		w.Header()["Content-Type"], w.Header()["Content-Length"] = []string{"application/octet-stream"}, []string{strconv.Itoa(len(body))}
		_, _ = w.Write(body) // the caller checks what it gets
	}))
}

// handleFrames echoes through the Go client.
func handleFrames(ctx context.Context, args []string) error {
	device := localapi.Device{Name: "go", Type: "go-echo", Handlers: []localapi.Handler{{Message: message}}}
	return (&localapi.Client{Socket: args[0]}).Handle(ctx, device, func(_ context.Context, req *localapi.Request) (*localapi.Response, error) {
		return &localapi.Response{Body: req.Body}, nil
	})
}
