// Package web is the broker's door for HTTPS: its certificate, the sign-in endpoints of OAuth, and the admin API.
package web

import (
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"io"
	"log/slog"
	"net"
	"net/http"
	"strings"
	"sync"
	"time"

	"github.com/qmesh/qmesh/broker/internal/admin"
	"github.com/qmesh/qmesh/broker/internal/authority"
	"github.com/qmesh/qmesh/broker/internal/signin"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/localapi/server"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/host"
	"github.com/qmesh/qmesh/protocol/link"
	"github.com/qmesh/qmesh/protocol/oauth"
)

const (
	maxConns           = 2048
	maxConnsPerAddress = 512
	// A request has so long to arrive, and its answer to be taken.
	readPatience  = 30 * time.Second
	writePatience = 10 * time.Minute

	contentPolicy = "default-src 'none'; style-src 'self'; script-src 'self'; img-src 'self'; connect-src 'self'; " +
		"form-action 'self'; base-uri 'none'; frame-ancestors 'none'"
)

// Config is what a Server works with.
type Config struct {
	Site
	Admin   *admin.Service
	SignIn  *signin.Service
	Console http.Handler
	Logger  *slog.Logger
	Own     *authority.Certificate
	// Configured reads the certificate for browsers. If it is nil, they get the broker's own.
	Configured func() (tls.Certificate, error)
}

// Server is a net.Listener for itself, whose connections come from Take.
type Server struct {
	Config
	certificates certificates
	conns        chan net.Conn
	closed       chan struct{}
	closing      sync.Once

	mu        sync.Mutex
	open      int
	byAddress map[string]int
}

// New returns a server. Run must follow.
func New(config Config) *Server {
	return &Server{Config: config, conns: make(chan net.Conn), closed: make(chan struct{}), byAddress: make(map[string]int)}
}

// Run serves until ctx ends.
func (s *Server) Run(ctx context.Context) error {
	mux := http.NewServeMux()
	mux.HandleFunc("GET "+oauth.PathMetadata, s.metadata)
	mux.Handle(oauth.PathDevice, endpoint(s, s.device))
	mux.Handle(oauth.PathToken, endpoint(s, s.token))
	mux.Handle(oauth.PathRevoke, endpoint(s, s.revoke))
	mux.Handle(oauth.PathChallenge, endpoint(s, s.challenge))
	mux.Handle(oauth.PathRegister, endpoint(s, s.register))
	mux.Handle("GET "+link.PathMisdirected, misdirected(s.Logger))
	mux.HandleFunc("GET /v1/health", s.health)
	mux.HandleFunc("/v1/", s.administer)
	mux.Handle("/", s.Console)
	return host.ServeHTTP(ctx, s, http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
		control, header := http.NewResponseController(w), w.Header()
		_ = control.SetWriteDeadline(time.Now().Add(writePatience))
		if req.ContentLength != 0 { // with no body to end it, the deadline would cancel a slow answer, such as a backup
			_ = control.SetReadDeadline(time.Now().Add(readPatience))
		}
		header.Set("Content-Security-Policy", contentPolicy)
		header.Set("X-Content-Type-Options", "nosniff")
		header.Set("X-Frame-Options", "DENY")
		header.Set("Referrer-Policy", "same-origin")
		header.Set("Cross-Origin-Opener-Policy", "same-origin")
		header.Set("Cache-Control", "no-store")
		req.Body = http.MaxBytesReader(w, req.Body, protocol.MaxJSONSize+1)
		if strings.HasPrefix(req.URL.Path, "/v1/admin/") { // the mux would clean the path, which the admin API must see as it is
			s.administer(w, req)
			return
		}
		mux.ServeHTTP(w, req)
	}))
}

func (s *Server) health(w http.ResponseWriter, _ *http.Request) {
	admin.WriteHealth(w, s.Admin.Health())
}

func (s *Server) administer(w http.ResponseWriter, req *http.Request) {
	who, err := s.authenticate(req)
	if err == nil && req.ContentLength != 0 { // whoever holds its body back must not act after it is shut out
		body, _ := io.ReadAll(req.Body) // the bounded reader gives its error again
		req.Body = io.NopCloser(io.MultiReader(bytes.NewReader(body), req.Body))
		who, err = s.authenticate(req)
	}
	if errors.Is(err, protocol.Unauthenticated) {
		challenge := `Bearer realm="qmesh"`
		if _, shown := bearerToken(req); shown { // RFC 6750, section 3.1
			challenge += `, error="invalid_token"`
		}
		w.Header().Set("WWW-Authenticate", challenge)
	}
	if err != nil {
		server.WriteError(w, Public(err, s.Logger))
	} else if s.Admin.Serve(w, req, admin.Caller{Actor: who.Actor, Claim: req.Header.Get(localapi.HeaderRole)}) != nil {
		panic(http.ErrAbortHandler)
	}
}

func bearerToken(req *http.Request) (token string, shown bool) {
	scheme, token, _ := strings.Cut(req.Header.Get("Authorization"), " ")
	return strings.TrimSpace(token), strings.EqualFold(scheme, "Bearer")
}

// authenticate takes a JWT, or else a session's cookie, with which a change also needs the CSRF token.
func (s *Server) authenticate(req *http.Request) (signin.Principal, error) {
	if token, shown := bearerToken(req); shown {
		return s.SignIn.Bearer(req.Context(), s.Visitor(req), token)
	}
	cookie, shown := Cookie(req, SessionCookie)
	if !shown {
		return signin.Principal{}, signin.ErrRefused
	}
	visit, err := s.SignIn.Resume(req.Context(), s.Visitor(req), cookie)
	if err == nil && req.Method != http.MethodGet && req.Method != http.MethodHead {
		err = visit.CheckCSRF(req.Header.Get(CSRFHeader))
	}
	if err != nil {
		return signin.Principal{}, err
	}
	return visit.Principal, visit.Touch(req.Context())
}

// Public keeps the text of the broker's own faults, which may name files, in its log.
func Public(err error, logger *slog.Logger) *protocol.Error {
	failure := protocol.AsError(err)
	if failure.Code != protocol.Internal {
		return failure
	}
	if !errors.Is(err, context.Canceled) {
		logger.Error("cannot serve a visitor", "error", err)
	}
	return protocol.Errorf(protocol.Internal, "the broker has a fault of its own")
}
