package http1

import "net"

// An answer to HTTP/1.0 and a tunnel end with the connection, so only a reset can show that one was cut short. These
// methods make every close a reset until the message is whole, whoever closes, and also if the process is killed.

// beginOpenEnded is for TCP. On a Unix socket the request's last byte has been held since NewConn, because the version
// shows only once the request is read.
func (c *Conn) beginOpenEnded() {
	if tcp, ok := c.socket.(*net.TCPConn); ok {
		_ = tcp.SetLinger(0) // a fault shows at the next write
	}
}

func (c *Conn) finishOpenEnded() {
	if tcp, ok := c.socket.(*net.TCPConn); ok {
		_ = tcp.SetLinger(-1)
	}
	c.holdLastByte(false)
	closeWrite(c.socket)
}

func (c *Conn) holdLastByte(on bool) {
	if _, unix := c.socket.(*net.UnixConn); unix && c.raw != nil {
		c.raw.Hold(on)
	}
}
