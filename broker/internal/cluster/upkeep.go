package cluster

import (
	"context"
	"time"

	"github.com/qmesh/qmesh/protocol"
)

const (
	newsPace = 500 * time.Millisecond
	// isolation is how long a broker may have neither etcd nor another broker before its machines had better move.
	isolation = 4 * time.Second

	balancePace = 10 * time.Second
	// A broker sheds what it has beyond a quarter, and a few machines, over its share, at most so many at a time.
	balanceSlack = 8
	maxShed      = 500
)

// Staleness returns how long ago the registry was last known to be current.
func (c *Cluster) Staleness() time.Duration {
	return time.Since(c.started) - time.Duration(c.newsAt.Load())
}

// mindStaleness closes every link of a broker that may have missed a revocation for too long.
func (c *Cluster) mindStaleness(ctx context.Context) {
	c.tasks.Go(func() {
		for sleep(ctx, min(newsPace, c.MaxStale/4)) {
			if asked := time.Since(c.started); c.Registry.CatchUp(ctx) == nil {
				c.newsAt.Store(int64(asked))
			}
		}
	})
	var away, stale bool
	for lastPeer := (time.Time{}); sleep(ctx, newsPace/5); {
		if now := c.Etcd.Away(); now && !away {
			c.Logger.Warn("cannot reach etcd: calls go on, and changes are refused", "until", protocol.Duration(c.MaxStale).String())
			away = true
		} else if away && !now {
			c.Logger.Info("etcd answers again")
			away = false
		}
		if c.Peers() > 0 {
			lastPeer = time.Now()
		} else if !lastPeer.IsZero() && min(c.Staleness(), time.Since(lastPeer)) > isolation {
			c.Router.Shed(c.Router.Online(), false)
			lastPeer = time.Time{}
		}
		switch now := c.Staleness() > c.MaxStale; {
		case now && !stale:
			cause := protocol.Errorf(protocol.BrokerUnreachable, "the broker has had no news from etcd for %v", protocol.Duration(c.MaxStale))
			c.Logger.Error(cause.Message + ", and closes its machines' links")
			c.Router.Refuse(cause, true)
			stale = true
		case stale && !now && !c.leaving.Load():
			c.Router.Refuse(nil, false)
			stale = false
		}
	}
}

// balance fills a broker that has just started, as the last one of a rolling restart has.
func (c *Cluster) balance(ctx context.Context) {
	for sleep(ctx, balancePace) {
		share := c.Router.OnlineAnywhere() / (c.Peers() + 1)
		if excess := c.Router.Online() - share; excess > share/4+balanceSlack && !c.leaving.Load() {
			c.Router.Shed(min(excess, maxShed), false)
		}
	}
}
