// Package frames is the wire of GET /v1/frames: after the upgrade, both sides write a plain sequence of CBOR maps.
package frames

import (
	"bytes"
	"cmp"
	"context"
	"io"
	"sync"

	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/crew"
)

const (
	// Upgrade is the protocol's name.
	Upgrade = "qmesh-frames"
	// SelectorsHeader is in the answer to the upgrade if the sidecar knows selectors.
	SelectorsHeader = "Qmesh-Selectors"
	// MaxBody is the largest body in a frame. A larger one travels over HTTP.
	MaxBody = protocol.MaxInline
	// maxFrame holds such a body beside the largest head, or the largest device.
	maxFrame = 256 << 10
	// maxBacklog is how much may gather before senders wait for the peer to read.
	maxBacklog = 1 << 20
)

// Kind says what a frame is.
type Kind uint64

// The kinds. An app numbers its calls and serves; the sidecar numbers its requests.
const (
	Call    Kind = iota + 1 // from the app; it gets an Answer
	Answer                  // to a Call, a Serve or a Request
	Cancel                  // of a Call or a Serve by the app, or of a Request by the sidecar
	Serve                   // from the app: the device exists while this lasts; an Answer says that it does, or why not
	Request                 // from the sidecar, for a Serve
	Ack                     // of a Request
)

// Frame is one message.
type Frame struct {
	ID   uint64 `cbor:"1,keyasint"`
	Kind Kind   `cbor:"2,keyasint"`

	Target  string `cbor:"3,keyasint,omitempty"`
	Message string `cbor:"4,keyasint,omitempty"`
	Method  string `cbor:"5,keyasint,omitempty"`
	Path    []byte `cbor:"6,keyasint,omitempty"`
	Header  []byte `cbor:"7,keyasint,omitempty"` // lines of "Name: value\r\n"
	Body    []byte `cbor:"8,keyasint,omitempty"`
	Status  int    `cbor:"9,keyasint,omitempty"`
	// More names the rest of the body, which GET /v1/frames/bodies/{more} gives.
	More  string          `cbor:"10,keyasint,omitempty"`
	Error *protocol.Error `cbor:"11,keyasint,omitempty"`

	// Of a Serve, whose Target is the device's name.
	Type     string    `cbor:"12,keyasint,omitempty"`
	Handlers []Handler `cbor:"13,keyasint,omitempty"`
	// Serve is the ID of the Serve that a Request is for.
	Serve uint64 `cbor:"14,keyasint,omitempty"`
}

// Handler is one message type of a Serve.
type Handler struct {
	Message string            `cbor:"1,keyasint"`
	Timeout protocol.Duration `cbor:"2,keyasint,omitempty"` // in nanoseconds
}

// Check refuses a frame over which the peer would end the connection.
func Check(frame *Frame) error {
	var wire bytes.Buffer
	protocol.MarshalTo(&wire, frame)
	return NewConn(&wire, nil).Receive(new(Frame))
}

// Conn carries frames. One goroutine may Receive while any number Send.
type Conn struct {
	in  *protocol.FrameReader
	out io.Writer

	writer crew.Crew

	mu       sync.Mutex
	drained  sync.Cond
	gathered bytes.Buffer
	spare    bytes.Buffer
	flushing bool
	err      error
}

// NewConn reads from in, which may hold bytes that came with the upgrade, and writes to out.
func NewConn(in io.Reader, out io.Writer) *Conn {
	c := &Conn{in: protocol.NewFrameReader(in, func() int { return maxFrame }), out: out}
	c.drained.L = &c.mu
	return c
}

// Receive blocks for the next frame, and sets every field. A fault of the peer's is an InvalidRequest.
func (c *Conn) Receive(frame *Frame) error {
	raw, err := c.in.Next()
	if protocol.IsFrameFault(err) {
		return protocol.Errorf(protocol.InvalidRequest, "%v; a frame is a CBOR map of at most %v", err, protocol.Size(maxFrame))
	}
	if err != nil {
		return err
	}
	*frame, err = decode(raw)
	return err
}

// Send queues a frame, and blocks while the peer is far behind. It reports only the fault of an earlier write.
func (c *Conn) Send(frame *Frame) error { return c.Post(context.Background(), frame) }

// Flush returns when all that is queued has been written, or cannot be.
func (c *Conn) Flush() {
	c.mu.Lock()
	defer c.mu.Unlock()
	for c.flushing && c.err == nil {
		c.drained.Wait()
	}
}

// Flushed reports whether Flush would return at once.
func (c *Conn) Flushed() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return !c.flushing || c.err != nil
}

// Post is Send for one who may not be held past ctx by a peer that has stopped reading.
func (c *Conn) Post(ctx context.Context, frame *Frame) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.gathered.Len() > maxBacklog {
		defer context.AfterFunc(ctx, func() {
			c.mu.Lock()
			defer c.mu.Unlock()
			c.drained.Broadcast()
		})()
	}
	for c.gathered.Len() > maxBacklog && c.err == nil {
		if err := ctx.Err(); err != nil {
			return err
		}
		c.drained.Wait()
	}
	c.enqueue(frame)
	return c.err
}

// HasRoom reports whether Send would not block.
func (c *Conn) HasRoom() bool { return c.backlog() <= maxBacklog }

// PostNow is Post with no regard to the backlog: after HasRoom, or for a tiny frame that must not be lost.
func (c *Conn) PostNow(frame *Frame) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.enqueue(frame)
}

// Stop refuses further frames, and waits for the write in progress. Close the socket first.
func (c *Conn) Stop() {
	c.mu.Lock()
	c.err = cmp.Or(c.err, io.ErrClosedPipe)
	c.drained.Broadcast()
	c.mu.Unlock()
	c.writer.Wait()
}

func (c *Conn) enqueue(frame *Frame) {
	if c.err != nil {
		return
	}
	encode(&c.gathered, frame)
	if c.flushing {
		return
	}
	c.flushing = true
	c.writer.Go(func() {
		crew.Gather(c.backlog)
		c.mu.Lock()
		defer c.mu.Unlock()
		c.flush()
	})
}

func (c *Conn) backlog() int {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.gathered.Len()
}

// flush is called with the lock, and lets go of it for each write.
func (c *Conn) flush() {
	for c.gathered.Len() > 0 && c.err == nil {
		c.spare.Reset()
		c.gathered, c.spare = c.spare, c.gathered
		c.mu.Unlock()
		_, err := c.out.Write(c.spare.Bytes())
		c.mu.Lock()
		c.err = cmp.Or(c.err, err)
		c.drained.Broadcast()
	}
	c.flushing = false
}
