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
func (f *forwards) configure(ctx context.Context, wanted []server.Forward, commit func() error) (err error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.closed {
		return errors.New("the sidecar is stopping")
	}
	next := make(map[string]*forward)
	for _, settings := range wanted {
		next[settings.Address] = f.byAddress[settings.Address]
		if next[settings.Address] == nil {
			next[settings.Address] = new(forward)
			if next[settings.Address].listener, err = settings.Listen(ctx, forwardMode); err != nil {
				delete(next, settings.Address)
				err = fmt.Errorf("forwards: %w", err)
				break
			}
		}
	}
	if err == nil {
		err = commit()
	}
	if err != nil {
		f.closeExcept(next, f.byAddress)
		return err
	}
	for _, settings := range wanted {
		if open := next[settings.Address]; open.settings.Swap(&settings) == nil {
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
