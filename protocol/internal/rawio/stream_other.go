//go:build !linux

package rawio

import "net"

// Stream is never made on this system.
type Stream struct{ net.Conn }

// NewStream returns nil.
func NewStream(net.Conn) *Stream { return nil }

// ReadWhenReady is Buffer.Read.
func (s *Stream) ReadWhenReady(b *Buffer, limit int64) ([]byte, error) { return b.Read(s, limit) }

// Hold does nothing.
func (s *Stream) Hold(bool) {}

// TCPInfo returns zero.
func (s *Stream) TCPInfo() TCPInfo { return TCPInfo{} }

// Congestion returns "".
func (s *Stream) Congestion() string { return "" }

// AskForCongestion does nothing.
func (s *Stream) AskForCongestion(string) {}

// LimitUnsent does nothing.
func (s *Stream) LimitUnsent(int) {}
