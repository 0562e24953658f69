// Package http1 reads and writes the HTTP/1.1 that a sidecar speaks with apps. A call must arrive byte for byte, and
// net/http respells and sorts headers, adds some, and spends several goroutines on a request; hence this small, strict
// codec. It never passes framing on: each hop's lengths are checked against the bytes that it really writes.
package http1

import (
	"errors"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/qmesh/qmesh/protocol"
)

// Request is an HTTP request.
type Request struct {
	Method string
	Target string // path and query, as sent
	Header Header
	// Upgrade is the protocol that the client asks for. The Stream then holds what it sends after the switch, as it
	// does for the method CONNECT.
	Upgrade string
	// ContinueWait is set if the client would rather not send its body in vain. WriteRequest then asks the server
	// first, and sends the Stream once that agrees, or has been silent for so long.
	ContinueWait time.Duration
	Content
}

// Response is an HTTP response.
type Response struct {
	Status  int
	Reason  string
	Header  Header
	Upgrade string // with the status 101
	Content
	// Sent is set on a response that tunnels. It yields once, when the request's direction has ended.
	Sent <-chan error
}

// Content is a body: Data, and then whatever Stream yields. Without a Stream it is whole, and can be sent again.
type Content struct {
	Data   []byte
	Stream Stream
}

// Stream is the part of a body that is still arriving.
type Stream interface {
	// Next blocks for the next piece, which is valid until the following call. After the last it returns io.EOF.
	Next() ([]byte, error)
	// Trailer returns the trailers, once Next has returned io.EOF.
	Trailer() Header
	// Close releases the stream, read or not. Any goroutine may call it, and it unblocks Next.
	Close()
}

// Close releases the content's stream, if it has one.
func (c Content) Close() {
	if c.Stream != nil {
		c.Stream.Close()
	}
}

// ReadAll returns the whole body, or TooLarge past the limit.
func (c Content) ReadAll(limit int) ([]byte, error) {
	all := c.Data
	for c.Stream != nil && len(all) <= limit {
		piece, err := c.Stream.Next()
		if errors.Is(err, io.EOF) {
			break
		}
		if err != nil {
			return nil, err
		}
		all = append(all, piece...)
	}
	if len(all) > limit {
		return nil, protocol.Errorf(protocol.TooLarge, "the body is larger than %v", protocol.Size(limit))
	}
	return all, nil
}

// Tunnels reports whether the request asks for a two-way stream of raw bytes.
func (r *Request) Tunnels() bool { return r.Upgrade != "" || r.Method == "CONNECT" }

// Tunnels reports whether the response grants the stream that req asked for.
func (r *Response) Tunnels(req *Request) bool {
	return req.Upgrade != "" && r.Status == 101 || req.Method == "CONNECT" && r.Status/100 == 2
}

func (r *Response) hasBody(req *Request) bool {
	return req.Method != "HEAD" && r.Status >= 200 && r.Status != 204 && r.Status != 304
}

// Check returns an error unless a request from another party can be written as it is.
func (r *Request) Check() error {
	if !isToken(r.Method) {
		return fmt.Errorf("the method %.20q is malformed", r.Method)
	}
	for i := range len(r.Target) {
		if c := r.Target[i]; c <= ' ' || c == 0x7f {
			return errors.New("the path holds a space or a control character")
		}
	}
	if r.Upgrade != "" && !upgradable(r.Upgrade) {
		return fmt.Errorf("the upgrade to %.40q is not carried", r.Upgrade)
	}
	return r.Header.Check()
}

// Check returns an error unless a response from another party can be written as it is, in answer to req.
func (r *Response) Check(req *Request) error {
	if (r.Status < 200 || r.Status > 999) && !r.Tunnels(req) {
		return fmt.Errorf("the status %d is not a final one", r.Status)
	}
	if strings.ContainsFunc(r.Reason, isControlRune) {
		return errors.New("the status line holds a control character")
	}
	return r.Header.Check()
}

// upgradable refuses upgrades to HTTP itself. Inside one, a caller could reach any path and forge any header.
func upgradable(protocols string) bool {
	for name := range strings.SplitSeq(strings.ToLower(protocols), ",") {
		name, _, _ = strings.Cut(strings.TrimSpace(name), "/")
		if !isToken(name) || strings.HasPrefix(name, "h2") || name == "http" || name == "tls" {
			return false
		}
	}
	return true
}
