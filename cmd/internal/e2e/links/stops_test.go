package links

import (
	"bufio"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
)

// endlessGrace outlasts a test's patience, so a daemon that waits for it fails the test.
const endlessGrace = "shutdown_grace: 10m\n"

// trio is a broker, an office that calls, and a shop whose printer has slow routes too.
type trio struct {
	hub, office, shop *meshtest.Process
	forward           string
	arrived, finish   chan struct{}
}

func newTrio(t *testing.T) *trio {
	t.Helper()
	return newTrioWith(t, endlessGrace)
}

func newTrioWith(t *testing.T, hubConfig string) *trio {
	t.Helper()
	r := &trio{forward: meshtest.FreeAddress(t), arrived: make(chan struct{}, 1), finish: make(chan struct{})}
	r.hub = meshtest.NewBroker(t, hubConfig).Start()
	r.office = r.hub.Join("office", endlessGrace+fmt.Sprintf("forwards: [{listen: %q, target: shop, message: raw, mode: tcp}]", r.forward))
	r.shop = r.hub.Join("shop", endlessGrace+"transport: tcp")
	app := meshtest.App(t, r.serve)
	r.shop.Offer("front", "printer", "print", app)
	r.shop.Offer("port", "port", "raw", "tcp://"+strings.TrimPrefix(app, "http://"))
	return r
}

func (r *trio) serve(w http.ResponseWriter, req *http.Request) {
	tick := func() {
		for pace := time.Tick(20 * time.Millisecond); req.Context().Err() == nil; {
			_, _ = io.WriteString(w, "data: tick\n\n")
			_ = http.NewResponseController(w).Flush()
			select {
			case <-pace:
			case <-r.finish:
				return
			}
		}
	}
	switch req.URL.Path {
	case "/events":
		w.Header().Set("Content-Type", "text/event-stream")
		tick()
	case "/download":
		r.arrived <- struct{}{}
		tick()
	case "/upload":
		control := http.NewResponseController(w)
		_ = errors.Join(control.EnableFullDuplex(), control.Flush())
		r.arrived <- struct{}{}
		size, _ := io.Copy(io.Discard, req.Body)
		_, _ = fmt.Fprint(w, size)
	case "/slow":
		r.arrived <- struct{}{}
		select {
		case <-r.finish:
		case <-req.Context().Done():
		}
	default:
		printer(w, req)
	}
}

func onEachDaemon(t *testing.T, test func(t *testing.T, r *trio, stopping *meshtest.Process)) {
	t.Helper()
	t.Parallel()
	for _, name := range []string{"broker", "office", "shop"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r := newTrio(t)
			test(t, r, map[string]*meshtest.Process{"broker": r.hub, "office": r.office, "shop": r.shop}[name])
		})
	}
}

func terminate(p *meshtest.Process) {
	p.T.Helper()
	stops := strings.Count(p.Log.String(), "stopping:")
	p.Signal(syscall.SIGTERM)
	meshtest.Until(p.T, "the daemon begins to stop", func() bool { return strings.Count(p.Log.String(), "stopping:") > stops })
}

func TestADaemonThatStopsWaitsForNoOpenEndedStream(t *testing.T) {
	onEachDaemon(t, func(t *testing.T, r *trio, stopping *meshtest.Process) {
		raw, err := new(net.Dialer).DialContext(t.Context(), "tcp", r.forward)
		meshtest.Must(t, err)
		defer raw.Close()
		_, err = io.WriteString(raw, "GET / HTTP/1.1\r\nHost: shop\r\n\r\n")
		meshtest.Must(t, err)
		_, err = raw.Read(make([]byte, 1))
		meshtest.Must(t, err)
		events, err := r.office.Open(t.Context(), http.MethodGet, "/v1/to/shop/print/events", nil)
		meshtest.Must(t, err)
		defer events.Body.Close()
		idle := converse(t, r.office.Socket)

		terminate(stopping)
		meshtest.Equal(t, "the exit status", stopping.Wait(), 0)
		for name, stream := range map[string]io.Reader{"raw": raw, "events": events.Body, "idle": idle.answer} {
			if _, err := io.ReadAll(stream); err == nil {
				t.Errorf("the %s stream was cut, and looks whole", name)
			}
		}
	})
}

func TestADaemonServesNewCallsWhileItWaitsForASlowOne(t *testing.T) {
	for _, slow := range []string{"slow", "download"} {
		t.Run(slow, func(t *testing.T) {
			onEachDaemon(t, func(t *testing.T, r *trio, stopping *meshtest.Process) {
				reply := make(chan meshtest.Reply, 1)
				go func() { reply <- r.office.Call("shop/print/"+slow, "") }()
				meshtest.Receive(t, "the call arrives", r.arrived)
				terminate(stopping)
				load := startTraffic(t, r.office.Socket)
				// The call's slowness is the input: it outlasts every span after which a stream is taken for open-ended.
				<-time.After(protocol.StalledStream + protocol.MaxRefusal)
				r.office.CloseIdle()
				load.flows()
				load.stop()
				close(r.finish)
				meshtest.Receive(t, "the slow call's answer", reply).OK()
				meshtest.Equal(t, "the exit status", stopping.Wait(), 0)
			})
		})
	}
}

func TestADaemonWaitsForAnUploadWhoseAnswerHasBegun(t *testing.T) {
	onEachDaemon(t, func(t *testing.T, r *trio, stopping *meshtest.Process) {
		body, upload := io.Pipe()
		go func() {
			for pace := time.Tick(20 * time.Millisecond); ; {
				select {
				case <-pace:
					_, _ = io.WriteString(upload, "more")
				case <-r.finish:
					_ = upload.Close()
					return
				}
			}
		}()
		answer, err := r.office.Open(t.Context(), http.MethodPost, "/v1/to/shop/print/upload", body)
		meshtest.Must(t, err)
		defer answer.Body.Close()
		terminate(stopping)
		<-time.After(protocol.StalledStream + protocol.MaxRefusal) // the upload's length is the input
		close(r.finish)
		_, err = io.ReadAll(answer.Body)
		meshtest.Must(t, err)
		meshtest.Equal(t, "the exit status", stopping.Wait(), 0)
	})
}

func TestASidecarWaitsForTheAdminRequestThatItRelays(t *testing.T) {
	t.Parallel()
	hub := meshtest.NewBroker(t, "").Start()
	laptop := hub.Join("laptop", endlessGrace)
	hub.Do(http.MethodPut, "/v1/admin/machines/laptop/roles", `{"roles":["admin"]}`).OK()
	meshtest.Until(t, "it is an admin", func() bool { return laptop.Do(http.MethodGet, "/v1/admin/machines", "").Status == http.StatusOK })
	hub.Signal(syscall.SIGSTOP)
	reply := make(chan meshtest.Reply, 1)
	go func() { reply <- laptop.Do(http.MethodGet, "/v1/admin/machines", "") }()
	meshtest.Until(t, "the request has a place", func() bool {
		return strings.Contains(meshtest.Scrape(t, laptop.Metrics), `calls_in_flight{direction="made"} 1`)
	})
	terminate(laptop)
	<-time.After(protocol.MaxRefusal + time.Second) // the broker's slowness is the input
	hub.Signal(syscall.SIGCONT)
	meshtest.Receive(t, "the answer", reply).OK()
	meshtest.Equal(t, "the exit status", laptop.Wait(), 0)
}

// It does not run beside the others, whose start could take the processor for longer than calls are held.
func TestARestartOfTheBrokerFailsNoCall(t *testing.T) {
	r := newTrio(t)
	r.hub.Join("annex", "").Offer("back", "printer", "print", meshtest.App(t, printer))
	load := startTraffic(t, r.office.Socket)
	for range 3 {
		converse(t, r.office.Socket)
		terminate(r.hub)
		r.hub.Wait()
		asked := make(chan meshtest.Reply, 3)
		go func() { asked <- r.office.Call("annex/print", "") }()
		go func() { asked <- r.shop.Call("annex/print", "") }()
		all := make(chan meshtest.Reply, 1)
		go func() { all <- r.office.Do(http.MethodPost, "/v1/all/@printer/print", "") }()
		r.hub.Start()
		meshtest.Receive(t, "a call that was held", asked).OK()
		meshtest.Receive(t, "a call that was held", asked).OK()
		meshtest.Contains(t, meshtest.Receive(t, "a fan-out that was held", all).OK().Body, `"answered":2`)
		load.flows()
	}
}

// A call that has just begun when the broker goes to stop may turn out slow, and must not be cut for that.
func TestABrokerServesAgainIfItsLastCallTurnsOutSlow(t *testing.T) {
	r := newTrio(t)
	var latest atomic.Int64
	r.shop.Offer("relay", "relay", "chain", meshtest.App(t, func(_ http.ResponseWriter, req *http.Request) {
		// Each call lasts until the next has arrived, so the one that the broker lets in last is stuck.
		for own := latest.Add(1); latest.Load() == own && req.Context().Err() == nil; time.Sleep(time.Millisecond) {
			select {
			case <-r.finish:
				return
			default:
			}
		}
	}))
	ctx, stop := context.WithCancel(t.Context())
	replies := make(chan meshtest.Reply, 2)
	for range cap(replies) {
		go func() {
			reply := r.office.Call("shop/chain", "")
			for reply.Succeeded() && ctx.Err() == nil {
				reply = r.office.Call("shop/chain", "")
			}
			replies <- reply
		}()
	}
	meshtest.Until(t, "the chain runs", func() bool { return latest.Load() > 10 })
	terminate(r.hub)
	refused := func() bool { return strings.Contains(meshtest.Scrape(t, r.hub.Metrics), `"broker_unreachable"`) }
	meshtest.Until(t, "the broker turns a call away", refused)
	stuck := latest.Load()
	meshtest.Until(t, "it serves again", func() bool { return latest.Load() > stuck })
	stop()
	close(r.finish)
	r.hub.Wait()
	r.hub.Start()
	for range cap(replies) {
		meshtest.Receive(t, "the last answer", replies).OK()
	}
}

func TestCallsAreHeldForABrokerOnlyForAWhile(t *testing.T) {
	t.Parallel()
	mesh := meshtest.New(t)
	office, _ := mesh.Pair(meshtest.Echo)
	mesh.Stop()
	// Nothing was sent, so a deadline that passes meanwhile does not leave the outcome in doubt.
	office.Call("shop/print", "", localapi.HeaderTimeout, "10ms").Fails(protocol.BrokerUnreachable)
	office.Call("shop/print", "").Fails(protocol.BrokerUnreachable)
}

func TestAVisitorWhoSaysNothingDoesNotDelayARestart(t *testing.T) {
	r := newTrio(t)
	load := startTraffic(t, r.office.Socket)
	visit := func(conn net.Conn, err error) net.Conn {
		meshtest.Must(t, err)
		t.Cleanup(func() { _ = conn.Close() })
		return conn
	}
	visit(net.Dial("tcp", r.hub.Metrics))
	visit(net.Dial("unix", r.hub.Path))
	browser := visit(tls.Dial("tcp", r.hub.Address, &tls.Config{InsecureSkipVerify: true})) // it sends no secret
	_, err := io.WriteString(browser, "POST /oauth/token HTTP/1.1\r\nHost: hub\r\nContent-Type: application/x-www-form-urlencoded\r\nContent-Length: 9\r\n\r\nhalf")
	meshtest.Must(t, err)
	load.flows()
	terminate(r.hub)
	r.hub.Wait()
	r.hub.Start()
	load.flows()
}

func TestABrokerServesWhileItWaitsForAnAdminRequest(t *testing.T) {
	t.Parallel()
	r := newTrio(t)
	admin, err := net.Dial("unix", r.hub.Path)
	meshtest.Must(t, err)
	defer admin.Close()
	_, err = io.WriteString(admin, "POST /v1/admin/provision-tokens HTTP/1.1\r\nHost: hub\r\nExpect: 100-continue\r\nContent-Length: 2\r\n\r\n")
	meshtest.Must(t, err)
	answers := bufio.NewReader(admin)
	expect := func(status int) {
		t.Helper()
		resp, err := http.ReadResponse(answers, nil)
		meshtest.Must(t, err)
		meshtest.Must(t, resp.Body.Close())
		meshtest.Equal(t, "the status", resp.StatusCode, status)
	}
	expect(http.StatusContinue)
	terminate(r.hub)
	<-time.After(protocol.MaxRefusal) // the request's slowness is the input
	r.office.Call("shop/print", "").OK()
	_, err = io.WriteString(admin, "{}")
	meshtest.Must(t, err)
	expect(http.StatusOK)
	meshtest.Equal(t, "the exit status", r.hub.Wait(), 0)
}

func TestACallThatOutlastsTheGraceTakesNoOtherAlong(t *testing.T) {
	r := newTrioWith(t, "shutdown_grace: 2s\n")
	slow := make(chan meshtest.Reply, 1)
	go func() { slow <- r.office.Call("shop/print/slow", "") }()
	meshtest.Receive(t, "the call arrives", r.arrived)
	var callers sync.WaitGroup
	defer callers.Wait()
	done := make(chan struct{})
	defer close(done)
	callers.Go(func() { // none waits for another, so that many are held at once
		for pace := time.Tick(10 * time.Millisecond); ; {
			select {
			case <-done:
				return
			case <-pace:
			}
			callers.Go(func() {
				if reply := r.office.Call("shop/print", ""); !reply.Succeeded() {
					t.Errorf("a quick call got status %d, error %v: %.300s", reply.Status, reply.Err, reply.Body)
				}
			})
		}
	})
	terminate(r.hub)
	r.hub.Wait()
	r.hub.Start()
	meshtest.Receive(t, "the slow call's answer", slow).Fails(protocol.OutcomeUnknown)
}
