package host

import (
	"context"
	"errors"
	"net"
	"net/http"
	"time"

	"github.com/qmesh/qmesh/protocol"
)

const (
	httpPatience = 5 * time.Second
	httpIdle     = 2 * time.Minute
	// httpParting is short, since anybody can hold a connection open, and a daemon that waits for one serves nobody.
	httpParting = 250 * time.Millisecond
)

type connKey struct{}

// ServeHTTP serves a listener until ctx ends, and then gives the requests in flight a moment to finish.
func ServeHTTP(ctx context.Context, listener net.Listener, handler http.Handler) error {
	server := &http.Server{
		Handler: handler, ReadHeaderTimeout: httpPatience, IdleTimeout: httpIdle, MaxHeaderBytes: protocol.MaxHeadSize,
		ConnContext: func(ctx context.Context, conn net.Conn) context.Context {
			return context.WithValue(ctx, connKey{}, conn)
		},
	}
	served := make(chan error, 1)
	go func() { served <- server.Serve(listener) }()
	select {
	case err := <-served:
		return errors.Join(err, server.Close())
	case <-ctx.Done():
	}
	patience, cancel := context.WithTimeout(context.WithoutCancel(ctx), httpParting)
	defer cancel()
	if server.Shutdown(patience) != nil {
		_ = server.Close()
	}
	if err := <-served; !errors.Is(err, http.ErrServerClosed) {
		return err
	}
	return nil
}

// PeerOfRequest is PeerOf for a request that ServeHTTP has read.
func PeerOfRequest(req *http.Request) (Peer, error) {
	return PeerOf(req.Context().Value(connKey{}).(net.Conn))
}
