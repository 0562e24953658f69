package vault

import (
	"fmt"
	"net/http"
	"os"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/qmesh/qmesh/cmd/internal/meshtest"
)

const appenders = 64

var sale = strings.Repeat("x", 100)

func fill(t testing.TB, writer *meshtest.Socket, changes int) {
	var next atomic.Int64
	var apps sync.WaitGroup
	for range appenders {
		apps.Go(func() {
			for n := next.Add(1); n <= int64(changes); n = next.Add(1) {
				if reply := writer.Do(http.MethodPost, fmt.Sprint(sales, "/changes?doc=", n%1000), sale); !reply.Succeeded() {
					t.Errorf("an append failed: %v %s", reply.Err, reply.Body)
					return
				}
			}
		})
	}
	apps.Wait()
}

// atMost reports a ratio, and fails past its bound.
func atMost(b *testing.B, unit string, small, large, bound float64) {
	b.Helper()
	b.ReportMetric(large/small, unit)
	if b.Logf("%s: %.4g and %.4g", unit, small, large); large/small > bound {
		b.Errorf("%s is %.2f, and may be %v", unit, large/small, bound)
	}
}

// filled is a mesh of its own, so that the size of the files counts too.
type filled struct {
	broker, writer *meshtest.Process
	changes        int
	readers        int
}

func newFilled(b *testing.B, changes int) *filled {
	f := &filled{broker: meshtest.NewBroker(b, "").Start(), changes: changes}
	f.writer = f.broker.Join("writer", "")
	fill(b, f.writer.Socket, changes)
	for unsent := changes; unsent > 0; {
		before := unsent
		meshtest.Until(b, "the backlog shrinks", func() bool { unsent = copyOf(f.writer.Socket).Unsent; return unsent <= max(before-5000, 0) })
	}
	return f
}

// procFigure reads one of the figures that the kernel keeps of a process.
func procFigure(b *testing.B, p *meshtest.Process, file, name string) (figure float64) {
	text, err := os.ReadFile(fmt.Sprintf("/proc/%d/%s", p.PID(), file))
	meshtest.Must(b, err)
	_, rest, _ := strings.Cut(string(text), name+":")
	_, err = fmt.Sscan(rest, &figure)
	meshtest.Must(b, err)
	return figure
}

// firstSync returns a new reader that has the log, the seconds that this took, and its peak of memory.
func (f *filled) firstSync(b *testing.B) (reader *meshtest.Process, seconds, peak float64) {
	f.readers++
	reader = f.broker.Join(fmt.Sprint("reader-", f.readers), "")
	meshtest.Until(b, "its key is wrapped", func() bool { return len(stored(f.broker.Socket).Pending) == 0 })
	began := time.Now()
	page(reader.Socket, "limit=1")
	for has := 0; has < f.changes; {
		before := has
		meshtest.Until(b, "the sync goes on", func() bool {
			has, peak = copyOf(reader.Socket).Changes, max(peak, procFigure(b, reader, "status", "RssAnon"))
			return has > before
		})
	}
	return reader, time.Since(began).Seconds(), peak
}

// tenMore returns the seconds and bytes that it takes until a reader has ten new changes.
func (f *filled) tenMore(b *testing.B, reader *meshtest.Process, cursor *string) (seconds, bytes float64) {
	traffic := func() float64 {
		return metric(b, reader.Metrics, "qmesh_sidecar_bytes_total") + metric(b, f.writer.Metrics, "qmesh_sidecar_bytes_total")
	}
	before, began := traffic(), time.Now()
	for range 10 {
		add(f.writer.Socket, "new", sale)
	}
	for has := 0; has < 10; {
		list := page(reader.Socket, "doc=new&wait=30s&after="+*cursor)
		meshtest.Equal(b, "changes have come", len(list.Changes) > 0, true)
		has, *cursor = has+len(list.Changes), list.Cursor
	}
	return time.Since(began).Seconds(), traffic() - before
}

func median(values []float64) float64 { return slices.Sorted(slices.Values(values))[len(values)/2] }

// BenchmarkSync has two bounds, since filling the longest log takes most of its time.
func BenchmarkSync(b *testing.B) {
	short, middle, long := newFilled(b, 1000), newFilled(b, 10_000), newFilled(b, 100_000)
	_, middleSeconds, middlePeak := middle.firstSync(b)
	longReader, longSeconds, longPeak := long.firstSync(b)
	_, again, _ := middle.firstSync(b) // on both sides of the long one, in case the host's speed drifts
	atMost(b, "first-sync-time-ratio", (middleSeconds+again)/2, longSeconds, 12)
	atMost(b, "first-sync-memory-ratio", middlePeak, longPeak, 2)
	b.ReportMetric(procFigure(b, longReader, "io", "wchar")/float64(long.changes), "written-B/change")

	shortReader, _, _ := short.firstSync(b)
	var seconds, bytes [2][]float64
	var cursors [2]string
	for range 31 {
		for i, f := range []*filled{short, long} {
			took, sent := f.tenMore(b, []*meshtest.Process{shortReader, longReader}[i], &cursors[i])
			seconds[i], bytes[i] = append(seconds[i], took), append(bytes[i], sent)
		}
	}
	atMost(b, "ten-more-time-ratio", median(seconds[0]), median(seconds[1]), 2)
	atMost(b, "ten-more-bytes-ratio", median(bytes[0]), median(bytes[1]), 2)
}

func BenchmarkAppendersShareFlushes(b *testing.B) {
	writer := meshtest.NewBroker(b, "").Start().Join("writer", "")
	before := metric(b, writer.Metrics, "qmesh_sidecar_state_flushes_total")
	fill(b, writer.Socket, 200*appenders)
	shared := metric(b, writer.Metrics, "qmesh_sidecar_log_appends_total") / (metric(b, writer.Metrics, "qmesh_sidecar_state_flushes_total") - before)
	if b.ReportMetric(shared, "appends/flush"); shared < 10 {
		b.Errorf("%.1f appends share a flush, and at least 10 must", shared)
	}
}
