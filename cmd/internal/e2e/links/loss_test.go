package links

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/sidecar"
)

var lossyPath = meshtest.Faults{Loss: 0.02, Delay: 40 * time.Millisecond}

// counter is a printer that also counts what is poured into /sink.
func counter(w http.ResponseWriter, r *http.Request) {
	if !strings.HasSuffix(r.URL.Path, "/sink") {
		printer(w, r)
	} else if n, err := io.Copy(io.Discard, r.Body); err == nil {
		_, _ = fmt.Fprint(w, n)
	}
}

// flood is a body that goes on until ctx ends.
type flood struct {
	ctx  context.Context
	sent int
}

func (f *flood) Read(p []byte) (int, error) {
	if f.ctx.Err() != nil {
		return 0, io.EOF
	}
	f.sent += len(p)
	return len(p), nil
}

// pour sends one body for as long as meanwhile runs, and checks that all of it arrives.
func pour(t *testing.T, from *meshtest.Socket, meanwhile func()) {
	t.Helper()
	ctx, stop := context.WithCancel(t.Context())
	defer stop()
	body, answer := &flood{ctx: ctx}, make(chan string, 1)
	go func() {
		resp, err := from.Open(t.Context(), http.MethodPost, "/v1/to/@printer/print/sink", body)
		if err != nil {
			answer <- err.Error()
			return
		}
		defer resp.Body.Close()
		count, _ := io.ReadAll(resp.Body) // a short one differs
		answer <- string(count)
	}()
	meanwhile()
	stop()
	count := meshtest.Receive(t, "the answer", answer)
	meshtest.Equal(t, "the bytes that arrived", count, strconv.Itoa(body.sent))
}

func TestALinkThatLossHoldsBackMovesToTCPWithNoFailedCall(t *testing.T) {
	t.Parallel()
	for direction, far := range map[string]string{"up": "office", "down": "shop"} {
		t.Run(direction, func(t *testing.T) {
			t.Parallel()
			mesh, metricsAt := meshtest.New(t), meshtest.FreeAddress(t)
			relay := meshtest.NewRelay(t, mesh.Config.Listen)
			relay.Set(meshtest.Faults{Delay: lossyPath.Delay})
			tunings := map[string][]tuning{far: {via(relay.Address), func(c *sidecar.Config) { c.MetricsListen = metricsAt }}}
			office, shop := mesh.Join("office", nil, tunings["office"]...), mesh.Join("shop", nil, tunings["shop"]...)
			shop.Offer("front", "printer", "print", meshtest.App(t, counter))
			machine := map[string]*meshtest.Machine{"office": office, "shop": shop}[far]
			connectedOver(machine.Socket, "quic")
			load, open := startTraffic(t, office.Socket), converse(t, office.Socket)

			relay.Set(lossyPath)
			pour(t, office.Socket, func() {
				connectedOver(machine.Socket, "tcp")
				relay.Set(meshtest.Faults{}) // so that the rest of the body takes no time
			})
			moved, ports := time.Now(), relay.Traffic().Ports
			load.flows()
			open.end()
			load.stop()
			meshtest.Equal(t, "the reason", machine.Status().TransportReason, "loss")
			meshtest.Contains(t, machine.CLI("status").Stdout, "tcp, because packet loss")
			meshtest.Until(t, "a look for QUIC would have been due twice", func() bool { return time.Since(moved) > 5*time.Second })
			meshtest.Equal(t, "ports for knocks", relay.Traffic().Ports, ports)
			meshtest.Equal(t, "moves in the log", strings.Count(machine.Log.String(), "detour=on_tcp"), 1)
			meshtest.Contains(t, meshtest.Scrape(t, metricsAt), `qmesh_sidecar_transport{transport="tcp"} 1`, `qmesh_sidecar_loss_detours_total{turn="on_tcp"} 1`)

			renew(machine.Socket)
			connectedOver(machine.Socket, "quic")
			meshtest.Equal(t, "the reason after a fresh start", machine.Status().TransportReason, "")
		})
	}
}

func TestALossyLinkThatCannotMoveStaysAndTheDoctorSaysWhy(t *testing.T) {
	t.Parallel()
	for transport, hint := range map[string]string{"quic": "set transport: auto", "auto": "open the broker's port for TCP"} {
		t.Run(transport, func(t *testing.T) {
			t.Parallel()
			mesh, faults := meshtest.New(t), lossyPath
			relay := meshtest.NewRelay(t, mesh.Config.Listen)
			relay.Set(meshtest.Faults{Delay: faults.Delay})
			office := mesh.Join("office", nil, via(relay.Address), func(c *sidecar.Config) { c.Transport = transport })
			mesh.Join("shop", nil).Offer("front", "printer", "print", meshtest.App(t, counter))
			connectedOver(office.Socket, "quic")
			faults.BlockTCP = transport == "auto"
			relay.Set(faults)
			pour(t, office.Socket, func() {
				meshtest.Until(t, "the doctor says "+hint, func() bool { return strings.Contains(office.Do(http.MethodGet, "/v1/doctor", "").Body, hint) })
				meshtest.Equal(t, "the transport", office.Status().Transport, "quic")
				relay.Set(meshtest.Faults{BlockTCP: true})
			})
		})
	}
}
