package main

import (
	"bytes"
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"regexp"
	"slices"
	"strings"
	"sync"
	"text/tabwriter"
	"time"
)

const (
	// longCalls is how many calls of a path are timed, unless they take longer than longPatience together.
	longCalls    = 9
	longPatience = 20 * time.Second
)

// longWork is one caller who sends a body to the echoing app, again and again, with each machine behind a line.
type longWork struct {
	name string
	line line
	size int
}

// On the first line the rate sets the time, and on the second the windows and the round trips do.
var longWorks = []longWork{
	{"long, 1 MiB at 50 ms", line{50 * time.Millisecond, 0, 50}, large},
	{"long, 1 MiB at 50 ms on a fast line", line{50 * time.Millisecond, 0, 500}, large},
	{"long, 4 MiB at 50 ms and 1% loss", line{50 * time.Millisecond, 0.01, 50}, 4 * large},
}

func compareLong(l *lab) error {
	for _, w := range longWorks {
		if !strings.Contains(w.name, l.only) {
			continue
		}
		if os.Geteuid() != 0 {
			fmt.Println("\nLong paths need root for their network namespaces, and are left out.")
			return nil
		}
		o := l.options
		o.line = w.line
		own, err := newLab(l.ctx, o)
		if err != nil {
			return err
		}
		if err := errors.Join(w.compare(own), own.close()); err != nil {
			return fmt.Errorf("%s: %w", w.name, err)
		}
	}
	return nil
}

func startLongPaths(l *lab) (p paths, err error) {
	if _, err := l.startRole("app", "http-app", l.path("app.sock")); err != nil {
		return p, err
	}
	auto, err := startMesh(l, "auto", "auto", 1)
	if err != nil {
		return p, err
	}
	overTCP, err := startMesh(l, "tcp", "tcp", 1)
	if err != nil {
		return p, err
	}
	p.quic, p.tcp = auto.httpPath("qmesh, auto"), overTCP.httpPath("qmesh, TCP")
	if haveFRP() {
		if p.frpQUIC, err = startFRP(l, "frp, QUIC", "quic"); err == nil {
			p.frpTLS, err = startFRP(l, "frp, TLS", "tcp")
		}
	}
	return p, err
}

func (w longWork) compare(l *lab) error {
	wanted, err := regexp.Compile(l.paths)
	if err != nil {
		return err
	}
	p, err := startLongPaths(l)
	if err != nil {
		return err
	}
	ways := slices.DeleteFunc(p.all(), func(p *path) bool { return !wanted.MatchString(p.name) })
	for _, way := range ways {
		if err := l.await(way.name+" answers", patience, way.works); err != nil {
			return err
		}
	}
	// Under loss a call can take most of a minute, but little of the processor, so the paths then run side by side.
	calls, faults := make([]samples, len(ways)), make([]error, len(ways))
	var running sync.WaitGroup
	for i, way := range ways {
		running.Go(func() { calls[i], faults[i] = w.measure(way) })
		if w.line.loss == 0 {
			running.Wait()
		}
	}
	running.Wait()
	if err := errors.Join(faults...); err != nil {
		return err
	}
	fmt.Printf("\nEach machine's line: %v. TCP's default: %s.\n", w.line, l.network.hubs.congestion)
	measured := make(results)
	table := tabwriter.NewWriter(os.Stdout, 0, 0, 2, ' ', 0)
	_, _ = fmt.Fprintf(table, "%s\tfirst call, ms\tlater calls\tms\n", w.name) // Flush reports it
	for i, way := range ways {
		measured[way] = calls[i][1:]
		_, _ = fmt.Fprintf(table, "%s\t%.0f\t%d\t%s\n", way.name, milliseconds(calls[i][0]), len(measured[way]), measured[way].spread(milliseconds))
	}
	if err := table.Flush(); err != nil {
		return err
	}
	measured.ratio("time against frp's better", p50, slices.Min, p.quic, p.frpQUIC, p.frpTLS)
	measured.ratio("time against frp over QUIC", p50, slices.Min, p.quic, p.frpQUIC)
	return nil
}

func milliseconds(s sample) float64 { return s.p50 / 1000 }

// measure returns a sample for each call, with its time as the p50. There are at least two.
func (w longWork) measure(p *path) (calls samples, err error) {
	c, err := p.dial()
	if err != nil {
		return nil, err
	}
	defer c.Close()
	body := make([]byte, w.size)
	for end := (time.Time{}); len(calls) < 2 || len(calls) <= longCalls && time.Now().Before(end); {
		rand.Read(body)
		began := time.Now()
		answer, err := c.call(body)
		calls = append(calls, sample{p50: float64(time.Since(began).Microseconds())})
		if err != nil {
			return nil, fmt.Errorf("%s: %w", p.name, err)
		}
		if !bytes.Equal(answer, body) {
			return nil, fmt.Errorf("%s: an answer is not the body that was sent", p.name)
		}
		if end.IsZero() {
			end = time.Now().Add(longPatience)
		}
	}
	return calls, nil
}
