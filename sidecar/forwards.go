package sidecar

import (
	"context"
	"errors"
	"fmt"
	"net"
	"sync"
	"sync/atomic"

	"github.com/qmesh/qmesh/localapi/server"
	"github.com/qmesh/qmesh/sidecar/internal/apps"
)

// forwardMode lets every local user in, as a loopback port does.
const forwardMode = 0o666

// forwards are the configured ones that listen.
type forwards struct {
	api *server.Server
	own *apps.OwnSockets

	mu        sync.Mutex
	byAddress map[string]*forward
	accepting sync.WaitGroup
	closed    bool
}

type forward struct {
	listener net.Listener
	settings atomic.Pointer[server.Forward]
}

// configure opens the new addresses first, so that one which is in use changes nothing. Open connections go on.
func (f *forwards) configure(ctx context.Context, wanted []server.Forward, commit func() error) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.closed {
		return errors.New("the sidecar is stopping")
	}
	next, err := f.listen(ctx, wanted)
	if err == nil {
		err = commit()
	}
	if err != nil {
		f.closeExcept(next, f.byAddress)
		return err
	}
	for _, settings := range wanted {
		open := next[settings.Address]
		if before := open.settings.Swap(&settings); before == nil {
			f.own.Add(open.listener.Addr())
			f.accepting.Go(func() { f.api.ServeForward(open.listener, func() server.Forward { return *open.settings.Load() }) })
		}
	}
	for address, open := range f.byAddress {
		if next[address] == nil {
			last := *open.settings.Load()
			last.Removed = true
			open.settings.Store(&last)
		}
	}
	f.closeExcept(f.byAddress, next)
	f.byAddress = next
	return nil
}

// listen keeps the listeners that are open already. With an error, it returns those that it has come to.
func (f *forwards) listen(ctx context.Context, wanted []server.Forward) (map[string]*forward, error) {
	next := make(map[string]*forward)
	for _, settings := range wanted {
		open := f.byAddress[settings.Address]
		if open == nil {
			listener, err := settings.Listen(ctx, forwardMode)
			if err != nil {
				return next, fmt.Errorf("forwards: %w", err)
			}
			open = &forward{listener: listener}
		}
		next[settings.Address] = open
	}
	return next, nil
}

func (f *forwards) closeExcept(all, kept map[string]*forward) {
	for address, open := range all {
		if kept[address] == nil {
			f.own.Remove(open.listener.Addr())
			_ = open.listener.Close()
		}
	}
}

func (f *forwards) close() {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.closeExcept(f.byAddress, nil)
	f.byAddress, f.closed = nil, true
	f.accepting.Wait()
}
