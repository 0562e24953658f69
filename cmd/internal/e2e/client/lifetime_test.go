package client_test

import (
	"context"
	"net"
	"net/http"
	"os/exec"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/qmesh/qmesh/broker"
	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
)

func TestACallEndsWithEitherSide(t *testing.T) {
	t.Parallel()
	p := newPair(t)
	arrived, acked := make(chan bool, 1), make(chan error, 1)
	hang := func(ctx context.Context, _ *localapi.Request) (*localapi.Response, error) {
		arrived <- true
		<-ctx.Done()
		acked <- localapi.Ack(ctx)
		return nil, ctx.Err()
	}
	interrupt := func(req localapi.Request, by func(cancel func()), want error) {
		t.Helper()
		ctx, cancel := context.WithCancel(t.Context())
		defer cancel()
		ended := make(chan error, 1)
		go func() {
			_, err := p.caller.Call(ctx, req)
			ended <- err
		}()
		meshtest.Receive(t, "the request", arrived)
		by(cancel)
		wantError(t, meshtest.Receive(t, "the call's end", ended), want)
		wantError(t, meshtest.Receive(t, "the handler's end", acked), protocol.RequestGone)
	}
	stop := p.handle("front", hang)
	interrupt(job("front", ""), func(cancel func()) { cancel() }, context.Canceled)
	interrupt(job("front", string(noise(large))), func(cancel func()) { cancel() }, context.Canceled)
	interrupt(job("front", ""), func(func()) { stop() }, protocol.HandlerFailed)
	p.awaitDevice("front", false)

	p.handle("back", hang)
	interrupt(job("back", ""), func(func()) { meshtest.Must(t, p.handler.Close()) }, protocol.HandlerFailed)
	p.awaitDevice("back", false)
	_, err := p.handler.Call(t.Context(), job("back", ""))
	wantError(t, err, net.ErrClosed)
}

func TestAckGainsTime(t *testing.T) {
	t.Parallel()
	const timeout = time.Second
	p := pairOn(t, meshtest.New(t, func(c *broker.Config) { c.RequestTimeout = protocol.Duration(timeout) }))
	arrived, release := make(chan bool), make(chan bool)
	p.handle("acks", func(ctx context.Context, _ *localapi.Request) (*localapi.Response, error) {
		for close(arrived); ; {
			select {
			case <-release:
				return nil, nil
			case <-time.After(timeout / 20):
			}
			if err := localapi.Ack(ctx); err != nil {
				return nil, err
			}
		}
	})
	p.serve("silent", func(_ http.ResponseWriter, r *http.Request) { <-r.Context().Done() })
	ended := make(chan error, 1)
	go func() {
		_, err := p.caller.Call(t.Context(), job("acks", ""))
		ended <- err
	}()
	meshtest.Receive(t, "the request", arrived)
	for range 2 { // the call that acks outlives two that do not
		_, err := p.caller.Call(t.Context(), job("silent", ""))
		wantError(t, err, protocol.Timeout)
	}
	close(release)
	meshtest.Must(t, meshtest.Receive(t, "the answer", ended))
}

func TestClientsOutliveTheirSidecars(t *testing.T) {
	t.Parallel()
	p := newPair(t)
	p.handle("front", echo)
	p.serve("back", meshtest.Echo)
	p.call(job("front", ""))
	p.shop.Stop()
	p.office.Stop()
	meshtest.Until(t, "the caller misses its sidecar", func() bool {
		_, err := p.caller.Call(t.Context(), job("front", ""))
		return protocol.AsError(err).Code == protocol.BrokerUnreachable
	})
	p.shop.Start()
	p.office.Start()
	for _, device := range []string{"front", "back"} {
		meshtest.Until(t, device+" answers again", func() bool {
			resp, err := p.caller.Call(t.Context(), job(device, "again"))
			return err == nil && string(resp.Body) == "again"
		})
	}
}

func TestAFrozenSidecarHoldsNoCallPastItsContext(t *testing.T) {
	t.Parallel()
	sidecar := meshtest.NewSidecar(t, "office", meshtest.FreeAddress(t), "").Start()
	client := clientOf(t, sidecar.Path)
	_, err := client.Call(t.Context(), localapi.Request{Target: "a b"})
	wantError(t, err, protocol.InvalidTarget)
	sidecar.Signal(syscall.SIGSTOP)
	defer sidecar.Signal(syscall.SIGCONT)
	ctx, cancel := context.WithTimeout(t.Context(), 500*time.Millisecond)
	defer cancel()
	const calls = 100 // more than the socket and the backlog hold
	ended := make(chan error, calls)
	for range calls {
		go func() {
			_, err := client.Call(ctx, job("front", string(noise(protocol.MaxInline))))
			ended <- err
		}()
	}
	for range calls {
		if meshtest.Receive(t, "a call's end", ended) == nil {
			t.Error("a call has succeeded")
		}
	}
}

func TestServeCommand(t *testing.T) {
	t.Parallel()
	p := newPair(t)
	log := meshtest.NewLog(t, "serve")
	const script = `case $QMESH_PATH in
		/fail) echo sorry; exit 3;;
		/who) echo "$QMESH_FROM $QMESH_METHOD $QMESH_MESSAGE [$QMESH_ROLE]";;
		/die) kill -9 $PPID;;
		*) cat;;
	esac`
	serve := exec.CommandContext(t.Context(), meshtest.Binary(t, "qmesh"),
		"--socket", p.shop.Path, "serve", "front", "--type", "printer", "--message", "print", "--", "sh", "-c", script)
	serve.Stderr, serve.Env = log, append(serve.Environ(), "QMESH_ROLE=inherited")
	meshtest.Must(t, serve.Start())
	var running sync.WaitGroup
	running.Go(func() { _ = serve.Wait() }) // it is killed
	t.Cleanup(running.Wait)
	p.awaitDevice("front", true)
	for _, size := range []int{0, 9, large} {
		meshtest.Equal(t, "the echo is whole", string(p.call(job("front", string(noise(size)))).Body) == string(noise(size)), true)
	}
	meshtest.Equal(t, "the environment", p.office.Call("shop/print/who", "").OK().Body, "office POST print []\n")
	failed := p.office.Call("shop/print/fail", "")
	meshtest.Equal(t, "the status", failed.Status, http.StatusInternalServerError)
	meshtest.Equal(t, "the output", failed.Body, "sorry\n")
	p.office.Call("shop/print/die", "").Fails(protocol.HandlerFailed)
	p.awaitDevice("front", false)
}
