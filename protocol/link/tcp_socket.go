package link

import (
	"bytes"
	"cmp"
	"crypto/tls"
	"net"
	"sync"

	"github.com/qmesh/qmesh/protocol/internal/rawio"
)

var batches = sync.Pool{New: func() any { return new(bytes.Buffer) }}

// tcpWire is the connection as the multiplexer sees it.
type tcpWire struct {
	*tls.Conn
	below *batchingConn
}

// Send makes one system call, and of a small frame one record.
func (w *tcpWire) Send(head, data []byte) error {
	const record = 16 << 10
	if len(head)+len(data) <= record {
		var joined rawio.Buffer
		defer joined.Release()
		_, err := w.Write(append(append(joined.Room(0), head...), data...))
		return err
	}
	w.below.hold()
	_, err := w.Write(head)
	if err == nil {
		_, err = w.Write(data)
	}
	return cmp.Or(err, w.below.flush())
}

// Close skips TLS's closing alert, which can block for seconds on a dead path.
func (w *tcpWire) Close() error { return w.below.Close() }

// batchingConn lies below TLS, which reads and writes one record of 16 KiB at a time, and gives each system call
// several. An idle one holds next to no memory.
type batchingConn struct {
	net.Conn

	raw     *rawio.Stream // nil if Conn is no socket
	in      rawio.Buffer
	unread  []byte
	readErr error

	mu    sync.Mutex
	batch *bytes.Buffer // set while writes are held back
}

func newBatchingConn(socket net.Conn) *batchingConn {
	if raw := rawio.NewStream(socket); raw != nil {
		return &batchingConn{Conn: raw, raw: raw}
	}
	return &batchingConn{Conn: socket}
}

func (c *batchingConn) Read(p []byte) (int, error) {
	if c.raw == nil {
		return c.Conn.Read(p)
	}
	if len(c.unread) == 0 && c.readErr == nil {
		c.unread, c.readErr = c.raw.ReadWhenReady(&c.in, rawio.Large)
	}
	n := copy(p, c.unread)
	c.unread = c.unread[n:]
	if n > 0 {
		return n, nil
	}
	err := c.readErr
	c.readErr = nil // a deadline that has passed may be lifted
	return 0, err
}

func (c *batchingConn) Write(p []byte) (int, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.batch != nil {
		return c.batch.Write(p)
	}
	return c.Conn.Write(p)
}

// hold keeps what is written until flush.
func (c *batchingConn) hold() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.batch == nil {
		c.batch = batches.Get().(*bytes.Buffer)
	}
}

func (c *batchingConn) flush() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	_, err := c.batch.WriteTo(c.Conn)
	c.batch.Reset()
	batches.Put(c.batch)
	c.batch = nil
	return err
}
