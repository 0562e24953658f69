package http1

import (
	"bytes"
	"errors"
	"io"
	"math"
	"net"
	"os"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/internal/rawio"
)

// gatherPatience is how long a small body may take to arrive whole. A slower one is streamed, as it is written.
const gatherPatience = 25 * time.Millisecond

// maxPiece is the most that a Stream yields at a time.
const maxPiece = 64 << 10

type framing int

const (
	sized framing = iota
	chunked
	untilEOF
)

// body is the Stream of a message that a Conn reads.
type body struct {
	conn    *Conn
	framing framing
	left    int64 // of the body, or of the current chunk
	inChunk bool
	buf     rawio.Buffer
	trailer Header

	mu  sync.Mutex
	err error // what Next returns from now on
}

// readContent sets up the body that header announces, or else one with the fallback framing.
func (c *Conn) readContent(header Header, fallback framing) (Content, error) {
	length, err := header.Length()
	if err != nil {
		return Content{}, malformed("%v", err)
	}
	codings := 0
	for name, value := range header.All() {
		if !is(name, "Transfer-Encoding") {
			continue
		}
		codings++
		if codings > 1 || !is(value, "chunked") || length >= 0 || c.oldPeer {
			return Content{}, malformed("the only Transfer-Encoding is one chunked, in HTTP/1.1 and without Content-Length")
		}
	}
	switch {
	case codings > 0:
		return Content{Stream: c.newBody(chunked, 0)}, nil
	case length < 0 && fallback == untilEOF:
		return Content{Stream: c.Raw()}, nil
	case length <= 0:
		return Content{}, nil
	case length > protocol.MaxInline:
		return Content{Stream: c.newBody(sized, length)}, nil
	}
	return c.gather(int(length))
}

func (c *Conn) gather(length int) (Content, error) {
	if c.in.Buffered() < length {
		c.sendContinue()
		_ = c.socket.SetReadDeadline(time.Now().Add(gatherPatience))
		defer func() { _ = c.socket.SetReadDeadline(time.Time{}) }()
	}
	data := make([]byte, length)
	n, err := io.ReadFull(c.in, data)
	switch {
	case errors.Is(err, os.ErrDeadlineExceeded):
		return Content{Data: data[:n], Stream: c.newBody(sized, int64(length-n))}, nil
	case err != nil:
		return Content{}, unexpected(err)
	}
	return Content{Data: data}, nil
}

// Raw returns all that the peer sends from here on. The connection then serves nothing else.
func (c *Conn) Raw() Stream {
	c.holdLastByte(false)
	c.closing.Store(true)
	return c.newBody(untilEOF, math.MaxInt64)
}

func (c *Conn) newBody(framing framing, length int64) *body {
	c.unread.Store(true)
	return &body{conn: c, framing: framing, left: length}
}

func (b *body) Next() ([]byte, error) {
	b.mu.Lock()
	err := b.err
	b.mu.Unlock()
	for err == nil {
		var piece []byte
		piece, err = b.read()
		if err != nil {
			b.end(err)
		}
		if len(piece) > 0 {
			return piece, nil
		}
	}
	b.buf.Release()
	return nil, err
}

func (b *body) read() ([]byte, error) {
	b.conn.sendContinue()
	if b.framing == chunked && b.left == 0 {
		b.buf.Release()
		if err := b.nextChunk(); err != nil {
			return nil, err
		}
	}
	piece, err := b.readPiece()
	b.left -= int64(len(piece))
	switch {
	case b.framing == sized && b.left == 0:
		err = io.EOF
	case b.framing != untilEOF:
		err = unexpected(err)
	}
	return piece, err
}

// readPiece holds no buffer while it waits, since a stream may be idle for long.
func (b *body) readPiece() ([]byte, error) {
	c, limit := b.conn, min(b.left, maxPiece)
	if !c.Buffered() && c.raw != nil {
		return c.raw.ReadWhenReady(&b.buf, limit)
	}
	if !c.Buffered() {
		b.buf.Release()
		if err := c.Await(); err != nil {
			return nil, err
		}
	}
	return b.buf.Read(c.in, limit)
}

func (b *body) nextChunk() error {
	budget := protocol.MaxHeadSize
	line, err := b.conn.readLine(&budget)
	if err == nil && b.inChunk {
		if len(line) > 0 {
			return malformed("a chunk is longer than it says")
		}
		line, err = b.conn.readLine(&budget)
	}
	if err != nil {
		return err
	}
	digits, _, _ := bytes.Cut(line, []byte(";"))
	size, err := strconv.ParseUint(string(bytes.TrimRight(digits, " \t")), 16, 63)
	if err != nil {
		return malformed("the chunk size %.20q is not a number", digits)
	}
	b.left, b.inChunk = int64(size), true
	if size > 0 {
		return nil
	}
	if b.trailer, err = b.conn.readHeader(&budget); err != nil {
		return err
	}
	return io.EOF
}

// end records the first outcome. Only a body that ran to its end leaves the connection fit for more.
func (b *body) end(err error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.err != nil {
		return
	}
	b.err = err
	if errors.Is(err, io.EOF) {
		b.conn.unread.Store(false)
	} else {
		_ = b.conn.socket.SetReadDeadline(time.Unix(1, 0))
	}
}

func (b *body) Trailer() Header { return slices.Clip(b.trailer) }

func (b *body) Close() { b.end(net.ErrClosed) }

func unexpected(err error) error {
	if errors.Is(err, io.EOF) {
		return io.ErrUnexpectedEOF
	}
	return err
}
