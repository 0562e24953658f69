package main

import (
	"fmt"
	"os"
	"regexp"
	"slices"
	"strings"
	"text/tabwriter"
	"time"
)

// settle is how long a sidecar is left alone before it counts as idle.
const settle = 3 * time.Second

// paths are those under test. One that is not to be had is nil.
type paths struct {
	direct, quic, tcp, goClient, across, frpQUIC, frpTLS, nats *path
	floor                                                      map[string]*path // by the kind of its relays
	idleSidecar                                                *process
}

func (p *paths) all() []*path {
	return present(p.direct, p.quic, p.tcp, p.goClient, p.across, p.frpQUIC, p.frpTLS, p.nats,
		p.floor[bareHTTP], p.floor[sealedHTTP], p.floor[bareShared], p.floor[sealedShared])
}

func present(paths ...*path) []*path {
	return slices.DeleteFunc(paths, func(p *path) bool { return p == nil })
}

func startPaths(l *lab) (p paths, err error) {
	if _, err := l.startRole("app", "http-app", l.path("app.sock")); err != nil {
		return p, err
	}
	p.direct = &path{name: "direct HTTP", dial: dialHTTP("unix", l.path("app.sock"), "/")}
	overQUIC, err := startMesh(l, "quic", "auto", 1)
	if err != nil {
		return p, err
	}
	p.quic, p.idleSidecar = overQUIC.httpPath("qmesh HTTP, QUIC"), overQUIC.handler
	if p.goClient, err = overQUIC.goPath("qmesh Go, QUIC"); err != nil {
		return p, err
	}
	if !haveFRP() {
		fmt.Println("frps and frpc are not on PATH, so frp is left out.")
	} else if p.frpQUIC, err = startFRP(l, "frp, QUIC", "quic"); err != nil {
		return p, err
	}
	overTCP, err := startMesh(l, "tcp", "tcp", 1)
	if err != nil {
		return p, err
	}
	p.tcp = overTCP.httpPath("qmesh HTTP, TCP")
	if haveFRP() {
		if p.frpTLS, err = startFRP(l, "frp, TLS", "tcp"); err != nil {
			return p, err
		}
	}
	if l.delay > 0 {
		return p, nil
	}
	if !haveEtcd() {
		fmt.Println("etcd is not on PATH, so calls across two brokers are left out.")
	} else if p.across, err = startCluster(l, "qmesh HTTP, 2 brokers"); err != nil {
		return p, err
	}
	if p.floor, err = startFloor(l); err != nil {
		return p, err
	}
	p.nats, err = startNATS(l, "NATS")
	return p, err
}

// results holds the samples of each path for one work.
type results map[*path]samples

func compare(l *lab) error {
	wanted, err := regexp.Compile(l.paths)
	if err != nil {
		return err
	}
	p, err := startPaths(l)
	if err != nil {
		return err
	}
	for _, way := range p.all() {
		if err := l.await(way.name+" answers", patience, way.works); err != nil {
			return err
		}
	}
	if l.only == "" {
		time.Sleep(settle)
		fmt.Printf("An idle sidecar: %.1f MB resident\n", p.idleSidecar.resident()/1e6)
	}

	overHTTP := present(p.direct, p.quic, p.tcp, p.frpQUIC, p.frpTLS)
	works := []work{
		{name: "64 callers x 64 B", callers: 64, size: small, paths: p.all()},
		{name: "1 caller x 64 B", callers: 1, size: small, paths: p.all()},
		{name: "4 callers x 1 MiB", callers: 4, size: large, paths: overHTTP},
		{name: "4 callers x 64 B beside bulk", callers: 4, size: small, bulk: true, paths: overHTTP},
	}
	measured := make([]results, len(works))
	for i, w := range works {
		if !strings.Contains(w.name, l.only) {
			continue
		}
		w.paths = slices.DeleteFunc(slices.Clone(w.paths), func(p *path) bool { return !wanted.MatchString(p.name) })
		if measured[i], err = interleave(l, w); err != nil {
			return err
		}
		if err := printResults(w, measured[i]); err != nil {
			return err
		}
	}
	fmt.Println()
	measured[0].ratio("HTTP, 64 callers: rate against frp's better", rate, slices.Max, p.quic, p.frpQUIC, p.frpTLS)
	measured[0].ratio("Go client, 64 callers: rate against NATS", rate, slices.Max, p.goClient, p.nats)
	measured[0].ratio("Across two brokers: rate against one", rate, slices.Max, p.across, p.quic)
	measured[1].ratio("HTTP, 1 caller: p50 against frp's better", p50, slices.Min, p.quic, p.frpQUIC, p.frpTLS)
	measured[1].ratio("Go client, 1 caller: p50 against NATS", p50, slices.Min, p.goClient, p.nats)
	for _, kind := range []string{bareHTTP, sealedHTTP} {
		measured[0].ratio(kind+", 64 callers: rate against frp's better", rate, slices.Max, p.floor[kind], p.frpQUIC, p.frpTLS)
		measured[1].ratio(kind+", 1 caller: p50 against frp's better", p50, slices.Min, p.floor[kind], p.frpQUIC, p.frpTLS)
	}
	for _, kind := range []string{bareShared, sealedShared} {
		measured[0].ratio(kind+", 64 callers: rate against NATS", rate, slices.Max, p.floor[kind], p.nats)
		measured[1].ratio(kind+", 1 caller: p50 against NATS", p50, slices.Min, p.floor[kind], p.nats)
	}
	measured[0].ratio("HTTP, 64 callers: memory against frp over QUIC", resident, slices.Min, p.quic, p.frpQUIC)
	measured[0].ratio("HTTP, 64 callers: memory against frp over TLS", resident, slices.Min, p.quic, p.frpTLS)
	measured[2].ratio("1 MiB over QUIC: rate against frp over QUIC", rate, slices.Max, p.quic, p.frpQUIC)
	measured[2].ratio("1 MiB over TCP: rate against frp over TLS", rate, slices.Max, p.tcp, p.frpTLS)
	measured[3].ratio("Beside bulk: p99 against frp's better", p99, slices.Min, p.quic, p.frpQUIC, p.frpTLS)
	return nil
}

// interleave gives every path one run before any gets its next, so that a noisy minute hits all alike.
func interleave(l *lab, w work) (results, error) {
	measured := make(results)
	for range l.runs {
		for _, p := range w.paths {
			s, err := measure(p, w, l.length)
			if err != nil {
				return nil, err
			}
			measured[p] = append(measured[p], s)
		}
	}
	return measured, nil
}

func printResults(w work, measured results) error {
	table := tabwriter.NewWriter(os.Stdout, 0, 0, 2, ' ', 0)
	_, _ = fmt.Fprintf(table, "\n%s\tcalls/s\tp50 us\tp99 us\tprocessor us/call\tresident MB\n", w.name) // Flush reports it
	for _, p := range w.paths {
		s := measured[p]
		_, _ = fmt.Fprintln(table, strings.Join([]string{p.name, s.spread(rate), s.spread(p50), s.spread(p99), s.spread(processor), s.spread(resident)}, "\t"))
	}
	return table.Flush()
}

func (r results) ratio(what string, of figure, best func([]float64) float64, ours *path, peers ...*path) {
	var theirs []float64
	for _, peer := range peers {
		if r[peer] != nil {
			theirs = append(theirs, r[peer].median(of))
		}
	}
	if r[ours] != nil && theirs != nil {
		fmt.Printf("%5.2fx  %s\n", r[ours].median(of)/best(theirs), what)
	}
}
