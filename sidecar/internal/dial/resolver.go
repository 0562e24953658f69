package dial

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"
)

const (
	// quickLookup is how soon a silent DNS gives way to the address that last worked.
	quickLookup = 3 * time.Second
	// patientLookup follows a failed dial. The system gives each dead name server 5 s before it asks the next.
	patientLookup = 12 * time.Second
	// hurriedLookup is that just after a change of network, when the name server may be the old network's.
	hurriedLookup = 500 * time.Millisecond
	hurry         = 3 * time.Second
	// familyPatience is how long one family's addresses wait for the other's, since some servers never answer for IPv6.
	familyPatience = time.Second
	maxAddresses   = 16
)

// resolver turns a host's name into addresses, and caches nothing.
type resolver struct {
	dns    *net.Resolver
	failed map[string]bool // the hosts whose last dial did
	moved  time.Time       // when this machine's network last changed
}

func newResolver(nameserver string) resolver {
	r := resolver{dns: &net.Resolver{}, failed: make(map[string]bool)}
	if nameserver != "" {
		r.dns = &net.Resolver{PreferGo: true, Dial: func(ctx context.Context, network, _ string) (net.Conn, error) {
			return new(net.Dialer).DialContext(ctx, network, nameserver)
		}}
	}
	return r
}

func (r *resolver) noteDial(host string, err error) { r.failed[host] = err != nil }

func (r *resolver) noteMove() {
	r.moved = time.Now()
	clear(r.failed)
}

// lookUp asks DNS afresh, and falls back on the address that last worked.
func (r *resolver) lookUp(ctx context.Context, host string, known Place) ([]netip.AddrPort, error) {
	if literal, err := netip.ParseAddrPort(host); err == nil {
		return []netip.AddrPort{literal}, nil
	}
	name, port, _ := net.SplitHostPort(host)
	patience := quickLookup
	if r.failed[host] {
		patience = patientLookup
	} else if known.Host == host && time.Since(r.moved) < hurry {
		patience = hurriedLookup
	}
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	ips, err := r.bothFamilies(ctx, name)
	if len(ips) == 0 {
		if last, bad := netip.ParseAddrPort(known.Address); bad == nil && known.Host == host {
			return []netip.AddrPort{last}, nil
		}
		if failure, ok := errors.AsType[*net.DNSError](err); ok {
			err = errors.New(failure.Err) // the rest names the system's server, even if another was asked
		}
		return nil, fmt.Errorf("DNS has no address for %s: %w", name, err)
	}
	var addresses []netip.AddrPort
	for _, ip := range ips {
		address, err := netip.ParseAddrPort(net.JoinHostPort(ip.Unmap().String(), port))
		if err != nil {
			return nil, err
		}
		addresses = append(addresses, address)
	}
	return addresses, nil
}

// bothFamilies returns at most half of maxAddresses of each. Its error says why there is none, if so.
func (r *resolver) bothFamilies(ctx context.Context, name string) ([]netip.Addr, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	var found [2][]netip.Addr
	var faults [2]error
	var lookups sync.WaitGroup
	for i, family := range []string{"ip6", "ip4"} {
		lookups.Go(func() {
			if found[i], faults[i] = r.dns.LookupNetIP(ctx, family, name); faults[i] == nil {
				found[i] = arrange(found[i], netip.Addr{}, Staying)[:min(len(found[i]), maxAddresses/2)]
				time.AfterFunc(familyPatience, cancel)
			}
		})
	}
	lookups.Wait()
	return slices.Concat(found[:]...), cmp.Or(faults[1], faults[0])
}
