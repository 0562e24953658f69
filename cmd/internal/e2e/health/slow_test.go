package health

import (
	"io"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/sidecar"
)

// delay is what makes a call slow here. The tests look only for times of at least so much, which a load cannot undo.
const delay = 100 * time.Millisecond

func impatient(c *sidecar.Config) { c.SlowCall = protocol.Duration(delay / 2) }

// spent fails the test unless a line gives each of the keys at least the delay.
func spent(t *testing.T, line string, keys ...string) {
	t.Helper()
	for _, key := range keys {
		_, rest, _ := strings.Cut(line, " "+key+"=")
		text, _, _ := strings.Cut(strings.TrimSpace(rest), " ")
		if took, err := time.ParseDuration(text); err != nil || took < delay {
			t.Fatalf("want %s of at least %v in: %s", key, delay, line)
		}
	}
}

func slowly(http.ResponseWriter, *http.Request) { time.Sleep(delay) }

func TestBothSidecarsLogASlowHandler(t *testing.T) {
	t.Parallel()
	office, shop := meshtest.New(t).Pair(slowly, impatient, withMetrics(t))
	id := idOf(t, office.Call("@printer/print/private", "").OK().Header)
	spent(t, logLine(t, office.Log, "level=WARN", "made a slow call", id, "machine=shop device=front outcome=ok"), "took", "answer", "far_end")
	spent(t, logLine(t, shop.Log, "level=WARN", "handled a slow call", id, "from=office"), "took", "handler")
	meshtest.Contains(t, meshtest.Scrape(t, office.Config.MetricsListen), `qmesh_sidecar_slow_calls_total{direction="made"} 1`)
	meshtest.Equal(t, "the path is logged", strings.Contains(office.Log.String()+shop.Log.String(), "private"), false)
}

func TestASlowCallThatFailsIsLogged(t *testing.T) {
	t.Parallel()
	office, shop := meshtest.New(t).Pair(meshtest.Echo, impatient, withMetrics(t))
	shop.Offer("desk", "clerk", "sign", "")
	answered := make(chan meshtest.Reply, 1)
	go func() { answered <- office.Call("@clerk/sign", "") }()
	meshtest.Until(t, "the call waits to be pulled", func() bool {
		return strings.Contains(meshtest.Scrape(t, shop.Config.MetricsListen), `calls_in_flight{direction="handled"} 1`)
	})
	time.Sleep(2 * delay)
	shop.Do(http.MethodDelete, "/v1/devices/desk", "").OK()
	id := idOf(t, meshtest.Receive(t, "the error", answered).Header)
	spent(t, logLine(t, office.Log, "made a slow call", id), "refusals")
	spent(t, logLine(t, shop.Log, "handled a slow call", id, "outcome=handler_unreachable"), "connect")
}

func TestASlowUploadIsNotBlamedOnTheHandler(t *testing.T) {
	t.Parallel()
	reading := make(chan struct{})
	office, shop := meshtest.New(t).Pair(func(_ http.ResponseWriter, r *http.Request) {
		_, _ = r.Body.Read(make([]byte, 1))
		close(reading)
		_, _ = io.Copy(io.Discard, r.Body)
	}, impatient)
	body, feed := io.Pipe()
	go func() {
		_, _ = feed.Write([]byte("a"))
		<-reading
		time.Sleep(3 * delay)
		_ = feed.Close()
	}()
	resp, err := office.Open(t.Context(), http.MethodPost, "/v1/to/shop/print", body)
	meshtest.Must(t, err)
	defer resp.Body.Close()
	spent(t, logLine(t, shop.Log, "handled a slow call", resp.Header.Get(localapi.HeaderRequestID)), "upload")
}

func TestNoOtherCallIsLogged(t *testing.T) {
	t.Parallel()
	mesh := meshtest.New(t)
	office := mesh.Join("office", nil, func(c *sidecar.Config) { c.SlowCall = 0 })
	shop := mesh.Join("shop", nil, func(c *sidecar.Config) { c.SlowCall = protocol.Duration(time.Hour) })
	shop.Offer("front", "printer", "print", meshtest.App(t, slowly))
	office.Call("shop/print", "").OK()
	meshtest.Equal(t, "it is logged", strings.Contains(office.Log.String()+shop.Log.String(), "slow call"), false)
}
