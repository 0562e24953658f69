package calls

import (
	"fmt"
	"hash/crc32"
	"io"
	"math/rand/v2"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/qmesh/qmesh/cmd/internal/meshtest"
)

func peakResidentMB(b *testing.B, daemon *meshtest.Process) float64 {
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", daemon.PID()))
	meshtest.Must(b, err)
	_, line, _ := strings.Cut(string(status), "VmHWM:")
	var kibibytes float64
	_, err = fmt.Sscan(line, &kibibytes)
	meshtest.Must(b, err)
	return kibibytes * 1024 / 1e6
}

// BenchmarkGibibyteBody sends 1 GiB to a handler that sends it back as it reads, and fails if a daemon reaches 64 MB.
func BenchmarkGibibyteBody(b *testing.B) {
	const size, limit = 1 << 30, 64
	for _, transport := range []string{"quic", "tcp"} {
		b.Run(transport, func(b *testing.B) {
			hub := meshtest.NewBroker(b, "").Start()
			office, shop := hub.Join("office", "transport: "+transport), hub.Join("shop", "transport: "+transport)
			shop.Offer("front", "printer", "print", meshtest.App(b, func(w http.ResponseWriter, r *http.Request) {
				_ = http.NewResponseController(w).EnableFullDuplex()
				_, _ = io.Copy(w, r.Body) // the caller checks what comes back
			}))
			b.SetBytes(2 * size)
			for b.Loop() {
				sent, received := crc32.NewIEEE(), crc32.NewIEEE()
				body := io.TeeReader(io.LimitReader(rand.NewChaCha8([32]byte{}), size), sent)
				resp, err := office.Open(b.Context(), http.MethodPost, "/v1/to/@printer/print", body)
				meshtest.Must(b, err)
				n, err := io.Copy(received, resp.Body)
				meshtest.Must(b, err)
				meshtest.Must(b, resp.Body.Close())
				meshtest.Equal(b, "the size", n, size)
				meshtest.Equal(b, "the checksum", received.Sum32(), sent.Sum32())
			}
			for name, daemon := range map[string]*meshtest.Process{"caller": office, "broker": hub, "handler": shop} {
				peak := peakResidentMB(b, daemon)
				if b.ReportMetric(peak, name+"-MB"); peak >= limit {
					b.Errorf("the %s's daemon had %.1f MB resident, and the limit is %d", name, peak, limit)
				}
			}
		})
	}
}

// callRate returns the calls a second that 64 callers get.
func callRate(b *testing.B, socket *meshtest.Socket, target string) float64 {
	const callers, span = 64, time.Second
	var running sync.WaitGroup
	var answered atomic.Int64
	start, body := time.Now(), strings.Repeat("x", 64)
	for range callers {
		running.Go(func() {
			for ; time.Since(start) < span; answered.Add(1) {
				if reply := socket.Do(http.MethodPost, target, body); !reply.Succeeded() {
					b.Errorf("got status %d, error %v: %s", reply.Status, reply.Err, reply.Body)
					return
				}
			}
		})
	}
	running.Wait()
	return float64(answered.Load()) / time.Since(start).Seconds()
}

// BenchmarkSlowHandler fails if callers of a handler that takes 10 ms get less than 70% of their direct rate. The two
// ways take turns, so that other load on the host weighs on both.
func BenchmarkSlowHandler(b *testing.B) {
	const rounds, least = 3, 70
	hub := meshtest.NewBroker(b, "").Start()
	office, shop := hub.Join("office", ""), hub.Join("shop", "")
	app := meshtest.NewSocket(b, filepath.Join(meshtest.Folder(b), "app.sock"))
	unixApp(b, app.Path, func(w http.ResponseWriter, r *http.Request) {
		time.Sleep(10 * time.Millisecond)
		meshtest.Echo(w, r)
	})
	shop.Offer("front", "printer", "print", "unix://"+app.Path)
	var direct, meshed float64
	for b.Loop() {
		for range rounds {
			direct += callRate(b, app, "/")
			meshed += callRate(b, office.Socket, "/v1/to/@printer/print")
		}
	}
	share := 100 * meshed / direct
	direct, meshed = direct/float64(rounds*b.N), meshed/float64(rounds*b.N)
	b.ReportMetric(direct, "direct-calls/s")
	b.ReportMetric(meshed, "mesh-calls/s")
	if b.ReportMetric(share, "%-of-direct"); share < least {
		b.Errorf("the mesh gave %.0f calls/s, which is %.0f%% of the direct %.0f, and the least is %d%%", meshed, share, direct, least)
	}
}
