package web

import (
	"crypto/tls"
	"slices"
	"sync"
	"time"

	"github.com/qmesh/qmesh/protocol/oauth"
)

// rereadPace is how soon a renewed certificate is served, with no signal.
const rereadPace = time.Second

// certificates holds the last configured pair that was sound.
type certificates struct {
	mu      sync.Mutex
	current *tls.Certificate
	readAt  time.Time
	failing bool
}

// TLS returns the settings for one client. It is never asked for a certificate.
func (s *Server) TLS(hello *tls.ClientHelloInfo) (*tls.Config, error) {
	certificate := s.configured()
	if certificate == nil || slices.Contains(hello.SupportedProtos, oauth.ALPNEnrol) {
		own, err := s.Own.Get()
		if err != nil {
			return nil, err
		}
		certificate = new(*own) // with its root, for clients that know only the pin
		certificate.Certificate = append(slices.Clip(own.Certificate), s.Own.CA.Roots()[0].Raw)
	}
	return &tls.Config{MinVersion: tls.VersionTLS12, NextProtos: []string{"http/1.1"}, Certificates: []tls.Certificate{*certificate}}, nil
}

func (s *Server) configured() *tls.Certificate {
	c := &s.certificates
	c.mu.Lock()
	defer c.mu.Unlock()
	if s.Configured == nil || time.Since(c.readAt) < rereadPace {
		return c.current
	}
	next, err := s.Configured()
	if err == nil {
		c.current = &next
	} else if !c.failing {
		s.Logger.Warn("cannot read web.cert_file and web.key_file, so the certificate from before stays", "error", err)
	}
	c.readAt, c.failing = time.Now(), err != nil
	return c.current
}
