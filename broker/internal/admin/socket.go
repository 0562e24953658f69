package admin

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"time"

	"github.com/qmesh/qmesh/broker/internal/audit"
	"github.com/qmesh/qmesh/broker/internal/policy"
	"github.com/qmesh/qmesh/broker/internal/registry"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/host"
)

const socketPatience = 5 * time.Second

type connKey struct{}

// ServeSocket serves the broker's own socket until ctx ends. It gives every right to root and to the broker's user.
func (s *Service) ServeSocket(ctx context.Context, listener net.Listener, logger *slog.Logger) error {
	server := &http.Server{
		Handler:           http.HandlerFunc(s.serveSocket),
		ReadHeaderTimeout: socketPatience,
		MaxHeaderBytes:    protocol.MaxHeadSize,
		ErrorLog:          slog.NewLogLogger(logger.Handler(), slog.LevelWarn),
		ConnContext: func(ctx context.Context, conn net.Conn) context.Context {
			return context.WithValue(ctx, connKey{}, conn)
		},
	}
	served := make(chan error, 1)
	go func() { served <- server.Serve(listener) }()
	select {
	case err := <-served:
		return fmt.Errorf("serving the admin socket: %w", errors.Join(err, server.Close()))
	case <-ctx.Done():
	}
	patience, cancel := context.WithTimeout(context.WithoutCancel(ctx), socketPatience)
	defer cancel()
	if server.Shutdown(patience) != nil {
		_ = server.Close()
	}
	if err := <-served; !errors.Is(err, http.ErrServerClosed) {
		return err
	}
	return nil
}

func (s *Service) serveSocket(w http.ResponseWriter, req *http.Request) {
	peer, err := host.PeerOf(req.Context().Value(connKey{}).(net.Conn))
	if err != nil {
		WriteError(w, err)
		return
	}
	user := audit.Subject{Name: "user " + host.UserName(peer.UID)}
	switch {
	case !peer.Privileged():
		err := protocol.Errorf(protocol.NotAllowed, "the admin socket is for root and the broker's user").WithHint("run the command with sudo")
		s.Audit.Refuse(user, "admin socket", audit.Subject{}, err)
		WriteError(w, err)
	case req.URL.Path == "/v1/health":
		writeJSON(w, http.StatusOK, struct {
			State string `json:"state"`
		}{"serving"})
	default:
		actor := registry.Actor{Subject: user, Party: policy.Party{Name: user.Name, FullAdmin: true}}
		if s.Serve(w, req, Caller{Actor: actor}) != nil {
			panic(http.ErrAbortHandler)
		}
	}
}
