package doctor

import (
	"cmp"
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"strings"
	"sync"
	"time"

	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol/link"
	"github.com/qmesh/qmesh/sidecar/internal/dial"
	"github.com/qmesh/qmesh/sidecar/internal/uplink"
)

// probeTimeout bounds each probe of the network.
const probeTimeout = 3 * time.Second

// checkNetwork also returns the certificate that the broker showed, if it was reached. Its handshakes say no hello, so
// they disturb no link.
func (d *Doctor) checkNetwork(ctx context.Context, view uplink.View) ([]localapi.Check, *x509.Certificate) {
	scout, broker := dial.NewScout(d.Dial), view.Status.Broker
	name, _, _ := net.SplitHostPort(broker)
	addresses, err := scout.LookUp(ctx, broker)
	dns := pass("dns", "%s is %v", name, addresses)
	if err != nil {
		dns = fail("dns", err.Error(), "check the name and the resolver, or set nameserver in the sidecar's config")
		good := view.Identity.LastGood()
		last, bad := netip.ParseAddrPort(good.Address)
		if bad != nil || good.Host != broker {
			return []localapi.Check{dns, skip("udp", "there is no address"), skip("tcp", "there is no address")}, nil
		}
		addresses = []netip.AddrPort{last}
	}
	udp, tcp := &probe{name: "udp", transport: link.QUIC}, &probe{name: "tcp", transport: link.TCP}
	ctx, cancel := context.WithTimeout(ctx, probeTimeout)
	defer cancel()
	var probing sync.WaitGroup
	for _, p := range []*probe{udp, tcp} {
		probing.Go(func() { p.shown, p.err = scout.Probe(ctx, broker, addresses, p.transport) })
	}
	probing.Wait()
	checks, shown := []localapi.Check{dns}, cmp.Or(udp.shown, tcp.shown)
	for _, p := range []*probe{udp, tcp} {
		check := p.check(broker)
		if check.Verdict == localapi.Fail && shown != nil && d.Dial.Transport != p.transport {
			check.Verdict = localapi.Warning // the other transport serves
		}
		checks = append(checks, check)
	}
	return checks, shown
}

// probe is one handshake with the broker, and what came of it.
type probe struct {
	name      string
	transport link.Transport
	shown     *x509.Certificate
	err       error
}

func (p *probe) check(broker string) localapi.Check {
	_, port, _ := net.SplitHostPort(broker)
	blocked := fmt.Sprintf("check that the broker runs, and open %s port %s to it in every firewall on the way", strings.ToUpper(p.name), port)
	switch stranger, met := errors.AsType[*dial.StrangerError](p.err); {
	case p.shown != nil:
		return pass(p.name, "the broker answers on port %s", port)
	case met:
		return fail(p.name, stranger.Finding, stranger.Advice)
	case errors.Is(p.err, dial.ErrHungUp):
		return fail(p.name, p.err.Error(), "look at the broker's log, and at any proxy before it")
	case dial.IsSilence(p.err):
		return fail(p.name, fmt.Sprintf("no answer within %v", probeTimeout), blocked)
	}
	return fail(p.name, p.err.Error(), blocked)
}
