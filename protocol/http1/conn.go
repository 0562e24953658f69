package http1

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/internal/rawio"
)

const readBuffer = 4 << 10

// errMalformed wraps every fault in the syntax of a message.
var errMalformed = errors.New("malformed HTTP")

func malformed(format string, args ...any) error {
	return fmt.Errorf("%w: %s", errMalformed, fmt.Sprintf(format, args...))
}

// Conn is one HTTP/1.1 connection, in either role. One goroutine may read while another writes.
type Conn struct {
	socket net.Conn
	raw    *rawio.Stream // the same, unless it is TLS
	in     *bufio.Reader
	out    io.Writer
	client bool // what it reads are answers

	// Of the current exchange.
	oldPeer bool        // it speaks HTTP/1.0
	closing atomic.Bool // the connection ends with this exchange
	unread  atomic.Bool // a body is still arriving

	continueMu   sync.Mutex
	owesContinue bool    // as a server
	verdict      verdict // as a client
}

// NewConn wraps a socket, which stays the caller's to close.
func NewConn(socket net.Conn) *Conn {
	c := &Conn{socket: socket, raw: rawio.NewStream(socket)}
	if c.raw != nil {
		socket = c.raw
	}
	c.in, c.out = bufio.NewReaderSize(socket, readBuffer), socket
	c.holdLastByte(true)
	return c
}

// Reusable reports whether another exchange may follow the last.
func (c *Conn) Reusable() bool { return !c.closing.Load() && !c.unread.Load() }

// Upgraded returns the two directions, for a protocol that the connection has switched to.
func (c *Conn) Upgraded() (io.Reader, io.Writer) { return c.in, c.out }

// Buffered reports whether bytes have arrived that nothing has asked for yet.
func (c *Conn) Buffered() bool { return c.in.Buffered() > 0 }

// Await blocks until the first byte of the next message is there.
func (c *Conn) Await() error {
	_, err := c.in.Peek(1)
	return err
}

// Linger discards what the peer still sends, so that it can finish writing and then read its answer.
func (c *Conn) Linger() {
	const pause, total = time.Second, 30 * time.Second
	if !c.unread.Load() {
		return
	}
	closeWrite(c.socket)
	scrap := make([]byte, 32<<10)
	for end := time.Now().Add(total); time.Now().Before(end); {
		_ = c.socket.SetReadDeadline(time.Now().Add(pause))
		if _, err := c.socket.Read(scrap); err != nil {
			return
		}
	}
}

func closeWrite(socket net.Conn) {
	if half, ok := socket.(interface{ CloseWrite() error }); ok {
		_ = half.CloseWrite()
	}
}

// readLine returns a line without its end, and takes its size from budget.
func (c *Conn) readLine(budget *int) ([]byte, error) {
	var long []byte
	for {
		line, err := c.in.ReadSlice('\n')
		*budget -= len(line)
		if *budget < 0 {
			return nil, protocol.Errorf(protocol.TooLarge, "the headers are larger than %v", protocol.Size(protocol.MaxHeadSize))
		}
		if long != nil || errors.Is(err, bufio.ErrBufferFull) {
			long = append(long, line...)
			line = long
		}
		switch {
		case err == nil:
			return bytes.TrimSuffix(line[:len(line)-1], []byte("\r")), nil
		case errors.Is(err, io.EOF):
			return nil, io.ErrUnexpectedEOF
		case !errors.Is(err, bufio.ErrBufferFull):
			return nil, err
		}
	}
}

// readHeader refuses a space before the colon and a folded line in a request, and mends them in an answer, as a proxy
// must (RFC 9112, sections 5.1 and 5.2).
func (c *Conn) readHeader(budget *int) (Header, error) {
	header := make(Header, 0, min(c.in.Buffered(), 512))
	for {
		line, err := c.readLine(budget)
		if err != nil || len(line) == 0 {
			return header, err
		}
		if c.client && len(header) > 0 && (line[0] == ' ' || line[0] == '\t') {
			if header, err = header.unfold(line); err != nil {
				return nil, err
			}
			continue
		}
		name, value, ok := bytes.Cut(line, []byte(":"))
		if !ok {
			return nil, malformed("a header line has no colon")
		}
		if c.client {
			name = bytes.TrimRight(name, " \t")
		}
		value = bytes.Trim(value, " \t")
		if err := checkField(name, value); err != nil {
			return nil, malformed("%v", err)
		}
		header = append(append(append(append(header, name...), ": "...), value...), "\r\n"...)
	}
}

// unfold adds a line to the value of the last field.
func (h Header) unfold(line []byte) (Header, error) {
	if line = bytes.Trim(line, " \t"); len(line) == 0 {
		return h, nil
	}
	if bytes.ContainsFunc(line, isControlRune) {
		return nil, malformed("a folded header line holds a control character")
	}
	if h = h[:len(h)-len("\r\n")]; h[len(h)-1] != ' ' {
		h = append(h, ' ')
	}
	return append(append(h, line...), "\r\n"...), nil
}

// begin notes what the version and the Connection header say about the connection.
func (c *Conn) begin(version []byte, header Header) error {
	c.oldPeer = string(version) == "HTTP/1.0"
	if !c.oldPeer && string(version) != "HTTP/1.1" {
		return malformed("the version %.16q is not HTTP/1.1", version)
	}
	if header.has("Connection", "close") || c.oldPeer && !header.has("Connection", "keep-alive") {
		c.closing.Store(true)
	}
	return nil
}
