// Package hostnet tells when this host's way to other addresses changes. It asks the kernel, and sends no packet.
package hostnet

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

// settling lets the steps of one change pass together, such as an address and then its routes.
const settling = 100 * time.Millisecond

// farAway are addresses that no real network has (RFC 5737, RFC 3849), so their routes are the default ones.
var farAway = []netip.Addr{netip.MustParseAddr("203.0.113.1"), netip.MustParseAddr("2001:db8::1")}

// Watcher follows the default routes, and those to a few addresses. It compares routes and does not read the kernel's
// news, so a container that starts or a lease that is renewed is no change. It is safe for concurrent use.
type Watcher struct {
	mu     sync.Mutex
	routes map[netip.Addr]Route
	epoch  context.Context
	end    context.CancelFunc
}

// NewWatcher returns a watcher that notices nothing until it is run.
func NewWatcher() *Watcher {
	w := &Watcher{}
	w.epoch, w.end = context.WithCancel(context.Background())
	w.Follow()
	return w
}

// Epoch returns a context that ends at the next change.
func (w *Watcher) Epoch() context.Context {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.epoch
}

// Follow replaces the addresses whose routes count beside the default ones.
func (w *Watcher) Follow(addresses ...netip.Addr) {
	w.mu.Lock()
	defer w.mu.Unlock()
	routes := make(map[netip.Addr]Route)
	for _, address := range slices.Concat(addresses, farAway) {
		route, known := w.routes[address]
		if !known {
			route = RouteTo(address)
		}
		routes[address] = route
	}
	w.routes = routes
}

// Run watches until ctx ends, or returns why it cannot.
func (w *Watcher) Run(ctx context.Context) error {
	const rules6 = 1 << (unix.RTNLGRP_IPV6_RULE - 1)
	news, err := netlink.Dial(unix.NETLINK_ROUTE, &netlink.Config{Groups: unix.RTMGRP_LINK |
		unix.RTMGRP_IPV4_IFADDR | unix.RTMGRP_IPV4_ROUTE | unix.RTMGRP_IPV4_RULE | unix.RTMGRP_IPV6_IFADDR | unix.RTMGRP_IPV6_ROUTE | rules6})
	if err != nil {
		return fmt.Errorf("opening a netlink socket: %w", err)
	}
	defer news.Close()
	defer context.AfterFunc(ctx, func() { _ = news.Close() })()
	for err == nil {
		w.compare()
		err = awaitNews(news)
	}
	if ctx.Err() != nil {
		return nil
	}
	return err
}

// awaitNews returns when the kernel has told of something, and that has had time to settle.
func awaitNews(news *netlink.Conn) error {
	for first := true; ; first = false {
		_, err := news.Receive()
		switch {
		case errors.Is(err, os.ErrDeadlineExceeded):
			return news.SetReadDeadline(time.Time{})
		case err != nil && !errors.Is(err, unix.ENOBUFS): // news that was lost is news too
			return err
		case first:
			if err := news.SetReadDeadline(time.Now().Add(settling)); err != nil {
				return err
			}
		}
	}
}

func (w *Watcher) compare() {
	w.mu.Lock()
	defer w.mu.Unlock()
	changed := false
	for address, was := range w.routes {
		w.routes[address] = RouteTo(address)
		changed = changed || w.routes[address] != was
	}
	if changed {
		w.end()
		w.epoch, w.end = context.WithCancel(context.Background())
	}
}
