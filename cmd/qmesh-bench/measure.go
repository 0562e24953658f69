package main

import (
	"bytes"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"
)

const (
	small = 64
	large = 1 << 20
)

// work is a closed loop: each caller makes its next call when it has checked the last answer.
type work struct {
	name          string
	callers, size int
	bulk          bool // one more caller sends large bodies meanwhile, and is not measured
	paths         []*path
}

// sample is one run.
type sample struct {
	rate      float64 // calls a second
	p50, p99  float64 // microseconds
	processor float64 // microseconds of the relays' time a call
	resident  float64 // megabytes of the relays together
}

func measure(p *path, w work, length time.Duration) (sample, error) {
	start := time.Now().Add(length / 6) // what comes before warms up
	end := start.Add(length)
	var mu sync.Mutex
	var took []time.Duration
	var faults []error
	var callers sync.WaitGroup
	launch := func(size int, counted bool) {
		callers.Go(func() {
			own, err := loop(p, size, start, end)
			mu.Lock()
			defer mu.Unlock()
			faults = append(faults, err)
			if counted {
				took = append(took, own...)
			}
		})
	}
	for range w.callers {
		launch(w.size, true)
	}
	if w.bulk {
		launch(large, false)
	}
	time.Sleep(time.Until(start))
	used := -p.processorTime()
	time.Sleep(time.Until(end))
	used += p.processorTime()
	callers.Wait()
	if len(took) == 0 {
		faults = append(faults, errors.New("no call ended within the run; raise -length"))
	}
	if err := errors.Join(faults...); err != nil {
		return sample{}, fmt.Errorf("%s, %s: %w", w.name, p.name, err)
	}
	slices.Sort(took)
	micros := func(d time.Duration) float64 { return float64(d) / float64(time.Microsecond) }
	s := sample{
		rate: float64(len(took)) / length.Seconds(), p50: micros(took[len(took)/2]), p99: micros(took[len(took)*99/100]),
		processor: micros(used) / float64(len(took)),
	}
	for _, relay := range p.relays {
		s.resident += relay.resident() / 1e6
	}
	return s, nil
}

// loop returns the times of the calls that ended between start and end. No two bodies are the same.
func loop(p *path, size int, start, end time.Time) (took []time.Duration, err error) {
	c, err := p.dial()
	if err != nil {
		return nil, err
	}
	defer c.Close()
	body := make([]byte, size)
	rand.Read(body)
	for n, before := uint64(0), time.Now(); before.Before(end); n++ {
		binary.BigEndian.PutUint64(body, n)
		answer, err := c.call(body)
		after := time.Now()
		if err != nil {
			return nil, err
		}
		if !bytes.Equal(answer, body) {
			return nil, errors.New("an answer is not the body that was sent")
		}
		if after.After(start) && after.Before(end) {
			took = append(took, after.Sub(before))
		}
		before = time.Now()
	}
	return took, nil
}

func (p *path) processorTime() (used time.Duration) {
	for _, relay := range p.relays {
		used += relay.processorTime()
	}
	return used
}

// samples are the runs of one case.
type samples []sample

type figure func(sample) float64

func rate(s sample) float64      { return s.rate }
func p50(s sample) float64       { return s.p50 }
func p99(s sample) float64       { return s.p99 }
func processor(s sample) float64 { return s.processor }
func resident(s sample) float64  { return s.resident }

func (all samples) sorted(of figure) []float64 {
	values := make([]float64, len(all))
	for i, s := range all {
		values[i] = of(s)
	}
	slices.Sort(values)
	return values
}

func (all samples) median(of figure) float64 { return all.sorted(of)[len(all)/2] }

func (all samples) spread(of figure) string {
	values, digits := all.sorted(of), 0
	if all.median(of) < 10 {
		digits = 1
	}
	return fmt.Sprintf("%.*f (%.*f-%.*f)", digits, all.median(of), digits, values[0], digits, values[len(values)-1])
}
