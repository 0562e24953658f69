package web

import (
	"crypto/tls"
	"net"
	"net/netip"
	"sync"
)

// Take serves a connection whose handshake is done, unless a limit is reached.
func (s *Server) Take(conn *tls.Conn) {
	remote, _ := netip.ParseAddrPort(conn.RemoteAddr().String())
	ip := remote.Addr().Unmap()
	source, _ := ip.Prefix(min(ip.BitLen(), 64))
	counted := &countedConn{Conn: conn, release: sync.OnceFunc(func() { s.count(source.String(), -1) })}
	if all, own := s.count(source.String(), 1); all > maxConns || own > maxConnsPerAddress && !s.trusts(ip) {
		_ = counted.Close()
		return
	}
	select {
	case s.conns <- counted:
	case <-s.closed:
		_ = counted.Close()
	}
}

func (s *Server) count(source string, change int) (all, own int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.open += change
	s.byAddress[source] += change
	own = s.byAddress[source]
	if own == 0 {
		delete(s.byAddress, source)
	}
	return s.open, own
}

type countedConn struct {
	net.Conn
	release func()
}

func (c *countedConn) Close() error {
	c.release()
	return c.Conn.Close()
}

// Accept implements net.Listener.
func (s *Server) Accept() (net.Conn, error) {
	select {
	case conn := <-s.conns:
		return conn, nil
	case <-s.closed:
		return nil, net.ErrClosed
	}
}

// Close implements net.Listener.
func (s *Server) Close() error {
	s.closing.Do(func() { close(s.closed) })
	return nil
}

// Addr implements net.Listener.
func (s *Server) Addr() net.Addr { return new(net.TCPAddr) }
