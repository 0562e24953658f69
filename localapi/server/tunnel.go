package server

import (
	"net"
	"sync"
	"time"

	"github.com/qmesh/qmesh/localapi/internal/tcppeer"
	"github.com/qmesh/qmesh/protocol/host"
	"github.com/qmesh/qmesh/protocol/http1"
)

const (
	// lastTunnelLook is the longest pause between two looks for the app of a two-way stream, which may idle for days.
	lastTunnelLook = 2 * time.Second
	// orphanLife is how long a handler has to take the rest of a stream whose app has gone.
	orphanLife = 10 * time.Minute
)

// abandoner is the answer of a two-way stream that can end it without losing what is still on its way to the handler.
type abandoner interface{ Abandon() }

// tunnel runs a two-way stream, of which write passes on the answer. It returns when both directions have ended. The
// handler may never end its own, so the stream is also given up once the app has gone.
func (c *conn) tunnel(resp *http1.Response, write func() error) error {
	sent := sync.OnceValue(func() error { return <-resp.Sent })
	watch := &departure{socket: c.socket, cut: resp.Close, leave: func() {
		if stream, ok := resp.Stream.(abandoner); ok {
			stream.Abandon()
		} else if sent() == nil {
			resp.Close()
		}
	}}
	watch.lookAfter(firstLook)
	defer watch.stop()
	if err := write(); err != nil {
		return err
	}
	return sent()
}

// departure looks from time to time whether the app of a two-way stream has gone. Reading cannot tell, since an app may
// close its sending half and go on listening.
type departure struct {
	socket     net.Conn
	leave, cut func()

	mu      sync.Mutex
	timer   *time.Timer
	stopped bool
}

func (d *departure) after(pause time.Duration, do func()) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if !d.stopped {
		d.timer = time.AfterFunc(pause, do)
	}
}

func (d *departure) lookAfter(pause time.Duration) { d.after(pause, func() { d.look(pause) }) }

func (d *departure) look(waited time.Duration) {
	if tcp, isTCP := d.socket.(*net.TCPConn); !host.HungUp(d.socket) || isTCP && !tcppeer.Gone(tcp) {
		d.lookAfter(min(2*waited, lastTunnelLook))
		return
	}
	d.after(orphanLife, d.cut)
	d.leave()
}

func (d *departure) stop() {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.stopped = true
	d.timer.Stop()
}
