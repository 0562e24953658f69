package http1

import (
	"errors"
	"fmt"
	"io"
	"net"
	"strconv"
	"sync"
)

// ErrSource wraps a fault of the content that was being written, as opposed to one of the connection.
var ErrSource = errors.New("the body broke off")

var heads = sync.Pool{New: func() any { return new([]byte) }}

// outgoing is a message on its way out.
type outgoing struct {
	conn    *Conn
	framing framing
	left    int64 // for a sized body
	written bool
}

// frame picks how content is delimited, and appends the header that says so if the message lacks one.
func (o *outgoing) frame(head []byte, header Header, content Content, sayEmpty, mayChunk bool) ([]byte, error) {
	length, err := header.Length()
	switch {
	case err != nil:
		return nil, fmt.Errorf("%w: %w", ErrSource, err)
	case length >= 0:
		o.left = length
	case content.Stream == nil:
		o.left = int64(len(content.Data))
		if o.left > 0 || sayEmpty {
			head = append(strconv.AppendInt(append(head, "Content-Length: "...), o.left, 10), "\r\n"...)
		}
	case mayChunk:
		o.framing, head = chunked, append(head, "Transfer-Encoding: chunked\r\n"...)
	default:
		o.framing = untilEOF
		o.conn.closing.Store(true)
	}
	if n := int64(len(content.Data)); o.framing == sized && (n > o.left || n < o.left && content.Stream == nil) {
		return nil, fmt.Errorf("%w: it has %d bytes, not the %d that it declares", ErrSource, n, o.left)
	}
	return head, nil
}

// send writes a finished head and the content. A whole message takes one system call.
func (o *outgoing) send(head *[]byte, content Content) error {
	if o.framing == untilEOF && content.Stream != nil {
		o.conn.beginOpenEnded()
	}
	if err := o.sendFirst(head, content.Data); err != nil || content.Stream == nil {
		return err
	}
	return o.sendRest(content.Stream)
}

func (o *outgoing) sendRest(stream Stream) error {
	for {
		piece, err := stream.Next()
		if errors.Is(err, io.EOF) {
			return o.finish(stream.Trailer())
		}
		if err != nil {
			return fmt.Errorf("%w: %w", ErrSource, err)
		}
		if err := o.piece(piece); err != nil {
			return err
		}
	}
}

func (o *outgoing) sendFirst(head *[]byte, data []byte) error {
	defer heads.Put(head)
	if o.framing == chunked && len(data) > 0 {
		*head = append(append(appendChunkSize(*head, len(data)), data...), "\r\n"...)
	} else {
		*head = append(*head, data...)
		o.left -= int64(len(data))
	}
	if len(*head) == 0 {
		return nil
	}
	n, err := o.conn.out.Write(*head)
	o.written = n > 0
	return err
}

func (o *outgoing) piece(data []byte) (err error) {
	o.left -= int64(len(data))
	switch {
	case o.framing == sized && o.left < 0:
		err = fmt.Errorf("%w: it is longer than it declares", ErrSource)
	case o.framing != chunked:
		_, err = o.conn.out.Write(data)
	case len(data) > 0:
		parts := net.Buffers{appendChunkSize(nil, len(data)), data, []byte("\r\n")}
		_, err = parts.WriteTo(o.conn.socket)
	}
	return err
}

func (o *outgoing) finish(trailer Header) (err error) {
	switch {
	case o.framing == chunked:
		_, err = o.conn.out.Write(append(append([]byte("0\r\n"), trailer...), "\r\n"...))
	case o.framing == untilEOF:
		o.conn.finishOpenEnded()
	case o.left > 0:
		err = fmt.Errorf("%w: it is shorter than it declares", ErrSource)
	}
	return err
}

func appendChunkSize(out []byte, size int) []byte {
	return append(strconv.AppendInt(out, int64(size), 16), "\r\n"...)
}

// WriteRaw copies content to the peer as it is, and then closes the sending half.
func (c *Conn) WriteRaw(content Content) error {
	c.closing.Store(true)
	head := heads.Get().(*[]byte)
	*head = (*head)[:0]
	return (&outgoing{conn: c, framing: untilEOF}).send(head, content)
}
