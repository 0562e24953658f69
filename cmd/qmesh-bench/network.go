package main

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"os"
	"sync"
	"time"
)

// hubAddress is from a range for documentation, and exists only in the benchmark's namespaces.
var hubAddress = netip.MustParseAddr("192.0.2.1")

// line is what lies between one machine and its hub. It is the same in both directions, and no other machine shares it.
type line struct {
	delay time.Duration // of a round trip; 0 is no line, but loopback
	loss  float64
	rate  float64 // megabits a second, with IP headers
}

func (l line) String() string {
	return fmt.Sprintf("%v, %g%% loss, %g Mbit/s", l.delay, 100*l.loss, l.rate)
}

// network is one namespace for the hubs and one for each machine, with a line between them.
type network struct {
	hubs     *namespace
	machines byte
	files    []*os.File
	relays   sync.WaitGroup
}

// hub returns where hubs run, and the address on which they listen.
func (l *lab) hub() (where *namespace, host string, err error) {
	if l.delay == 0 {
		return nil, "127.0.0.1", nil
	}
	if l.network.hubs == nil {
		l.network.hubs, err = newNamespace(l.congestion)
		l.network.files = append(l.network.files, l.network.hubs.file)
	}
	return l.network.hubs, "0.0.0.0", err
}

// machine returns where a new machine runs, and the address by which it reaches the hubs.
func (l *lab) machine() (where *namespace, host string, err error) {
	if l.delay == 0 {
		return nil, "127.0.0.1", nil
	}
	n := &l.network
	if where, err = newNamespace(l.congestion); err != nil {
		return nil, "", err
	}
	n.machines++
	address := hubAddress.As4()
	address[3] += n.machines
	near, err := where.newTUN(netip.AddrFrom4(address), hubAddress)
	n.files = append(n.files, where.file, near)
	if err != nil {
		return nil, "", err
	}
	far, err := n.hubs.newTUN(hubAddress, netip.AddrFrom4(address))
	n.files = append(n.files, far)
	if err != nil {
		return nil, "", err
	}
	l.relay(near, far, &n.relays)
	l.relay(far, near, &n.relays)
	return where, hubAddress.String(), nil
}

func (n *network) remove() {
	for _, file := range n.files {
		_ = file.Close() // nil after a failure
	}
	n.relays.Wait()
	n.hubs, n.machines, n.files = nil, 0, nil
}

// relay passes packets one way until a device is closed. They queue for the line's rate, as in a router that holds one
// round trip's worth and drops what comes on top.
func (l line) relay(from, to *os.File, tasks *sync.WaitGroup) {
	type packet struct {
		data []byte
		due  time.Time
	}
	held := make(chan packet, deviceQueue)
	tasks.Go(func() {
		for p := range held {
			time.Sleep(time.Until(p.due))
			_, _ = to.Write(p.data) // one more loss
		}
	})
	tasks.Go(func() {
		defer close(held)
		var free time.Time // when the queue will be empty
		for room := make([]byte, 1<<16); ; {
			n, err := from.Read(room)
			if err != nil {
				return
			}
			if now := time.Now(); free.Before(now) {
				free = now
			} else if free.Sub(now) > l.delay {
				continue
			}
			free = free.Add(time.Duration(float64(8*n) / l.rate * float64(time.Microsecond)))
			if rand.Float64() >= l.loss {
				held <- packet{bytes.Clone(room[:n]), free.Add(l.delay / 2)}
			}
		}
	})
}
