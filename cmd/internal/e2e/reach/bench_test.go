package reach

import (
	"fmt"
	"net/http"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/qmesh/qmesh/cmd/internal/meshtest"
)

func residentKB(b *testing.B, daemon *meshtest.Process) (kibibytes float64) {
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", daemon.PID()))
	meshtest.Must(b, err)
	_, line, _ := strings.Cut(string(status), "VmRSS:")
	_, err = fmt.Sscan(line, &kibibytes)
	meshtest.Must(b, err)
	return kibibytes * 1.024
}

// BenchmarkIdleStreams fails if one of 1,000 idle TCP streams costs a daemon 100 KB, when new or after a bulk transfer.
func BenchmarkIdleStreams(b *testing.B) {
	const streams, limit = 1000, 100
	for _, transport := range []string{"quic", "tcp"} {
		b.Run(transport, func(b *testing.B) {
			hub, app, address := meshtest.NewBroker(b, "").Start(), newRawApp(b), meshtest.FreeAddress(b)
			office := hub.Join("office", fmt.Sprintf("transport: %s\nforwards: [{listen: %q, target: shop, message: raw, mode: tcp}]", transport, address))
			shop := hub.Join("shop", "transport: "+transport)
			shop.Offer("port", "port", "raw", app.url())
			daemons := map[string]*meshtest.Process{"caller": office, "broker": hub, "handler": shop}
			before := make(map[string]float64)
			for name, daemon := range daemons {
				before[name] = residentKB(b, daemon)
			}
			var clients, servers [streams]stream
			for i := range streams {
				clients[i], servers[i] = app.link(b, address)
			}
			for phase, text := range []string{"hello", strings.Repeat("x", 100_000)} {
				for i := range streams {
					pass(b, clients[i], servers[i], text)
					pass(b, servers[i], clients[i], text)
				}
				for name, daemon := range daemons {
					cost, unit := (residentKB(b, daemon)-before[name])/streams, name+[]string{"-new-KB", "-used-KB"}[phase]
					if b.ReportMetric(cost, unit); cost >= limit {
						b.Errorf("%s is %.1f, and the limit is %d", unit, cost, limit)
					}
				}
			}
		})
	}
}

// BenchmarkFanOut fails if 1,000 devices take over 15 times as long as 100. The two take turns, and medians count.
func BenchmarkFanOut(b *testing.B) {
	const machines, rounds, limit = 4, 15, 15
	hub, url := meshtest.NewBroker(b, "").Start(), meshtest.App(b, meshtest.Echo)
	office, config := hub.Join("office", ""), "devices:\n"
	for i := range 1100 / machines {
		size := 1000
		if i < 100/machines {
			size = 100
		}
		config += fmt.Sprintf("  - {name: d%d, type: of%d, handlers: [{message: ping, url: %q}]}\n", i, size, url)
	}
	for i := range machines {
		hub.Join(fmt.Sprint("shop", i), config)
	}
	meshtest.Until(b, "all devices are online", func() bool { return len(discover(office.Socket, "")) == 1100 })
	took := make(map[int][]time.Duration)
	for b.Loop() {
		for range rounds {
			for _, size := range []int{100, 1000} {
				start := time.Now()
				lines := office.Do(http.MethodPost, fmt.Sprintf("/v1/all/@of%d/ping", size), "hello").OK().Body
				took[size] = append(took[size], time.Since(start))
				meshtest.Contains(b, lines, fmt.Sprintf(`"answered":%d,"failed":0`, size))
			}
		}
	}
	median := func(size int) float64 {
		slices.Sort(took[size])
		return took[size][len(took[size])/2].Seconds() * 1000
	}
	b.ReportMetric(median(100), "ms-for-100")
	b.ReportMetric(median(1000), "ms-for-1000")
	ratio := median(1000) / median(100)
	if b.ReportMetric(ratio, "times"); ratio > limit {
		b.Errorf("1,000 devices took %.1f times as long as 100, and the limit is %d", ratio, limit)
	}
}
