package sealing

import (
	"io"
	"net"
	"net/http"
	"strings"
	"testing"

	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/sidecar"
)

func (r *rig) hasNotSeen(texts ...string) {
	r.t.Helper()
	recording := r.recording(r.t)
	for _, text := range texts {
		if strings.Contains(recording, text) {
			r.t.Errorf("the relay has recorded %q", text)
		}
	}
}

func TestTheBrokerSeesWhoCallsWhatAndNoMore(t *testing.T) {
	onBothTransports(t, func(t *testing.T, r *rig) {
		// A long header takes the head itself onto the stream.
		for _, note := range []string{"hidden-header", strings.Repeat("hidden-header", 4000)} {
			for _, body := range []string{secret, large} {
				reply := r.office.Do("HIDDENMETHOD", "/v1/to/"+printer+"/hidden-path?hidden-query", body, "Note", note).OK()
				meshtest.Equal(t, "the answer", reply.Body, body)
				meshtest.Equal(t, "what the handler saw", reply.Header.Get("Saw"), "HIDDENMETHOD /hidden-path?hidden-query "+note)
			}
		}
		r.hasNotSeen(secret, "HIDDENMETHOD", "hidden-path", "hidden-query", "hidden-header", "Content-Length")
		if size := len(r.recording(t)); size < 8*len(large) {
			t.Errorf("the relay has recorded %d bytes, so bodies have passed it by", size)
		}
		calls := r.seen(func(f *frame) bool { return f.to == "shop" && f.isCall() })
		meshtest.Equal(t, "calls that it saw", len(calls), 5)
		for _, f := range calls {
			meshtest.Equal(t, "what it saw", []string{f.From.Machine, f.Target.Machine, f.Target.Device, f.Type, f.Role},
				[]string{"office", "shop", "front", "print", "till"})
		}
	})
}

func TestTheBrokerCannotReadATunnel(t *testing.T) {
	onBothTransports(t, func(t *testing.T, r *rig) {
		app, err := new(net.ListenConfig).Listen(t.Context(), "tcp", meshtest.FreeAddress(t))
		meshtest.Must(t, err)
		defer app.Close()
		r.shop.Offer("raw", "port", "print", "tcp://"+app.Addr().String())
		request, client := io.Pipe()
		defer func() { _ = client.Close() }()
		resp, err := r.office.Open(t.Context(), http.MethodPost, "/v1/tcp/shop:raw/print", request)
		meshtest.Must(t, err)
		defer resp.Body.Close()
		meshtest.Equal(t, "the status", resp.StatusCode, http.StatusOK)
		server, err := app.Accept()
		meshtest.Must(t, err)
		defer server.Close()

		pass := func(from io.Writer, to io.Reader, text string) {
			_, err := io.WriteString(from, text)
			meshtest.Must(t, err)
			got := make([]byte, len(text))
			_, err = io.ReadFull(to, got)
			meshtest.Must(t, err)
			meshtest.Equal(t, "what arrived", string(got), text)
		}
		for range 3 {
			pass(client, server, "hidden-question")
			pass(server, resp.Body, "hidden-reply")
		}
		r.hasNotSeen("hidden-question", "hidden-reply")
	})
}

func TestTheBrokerSeesOnlyTheCodeOfAHandlersFailure(t *testing.T) {
	t.Parallel()
	r := newRig(t, "tcp")
	r.shop.Offer("broken", "printer", "print", "unix://"+meshtest.Folder(t)+"/hidden.sock")
	failure := r.office.Call("shop:broken/print", secret).Fails(protocol.HandlerUnreachable)
	r.hasNotSeen(failure.Message, "hidden.sock")
	meshtest.Contains(t, r.recording(t), string(protocol.HandlerUnreachable))
}

func TestAllowUnsealedPermitsADowngradeThatBothEndsAreToldOf(t *testing.T) {
	t.Parallel()
	r := newRig(t, "tcp", func(c *sidecar.Config) { c.AllowUnsealed = true })
	r.hasNotSeen(secret) // sidecars still seal
	r.set(routes(func(routes *protocol.Routes) { routes.Routes[0].Qconn = true }))
	meshtest.Equal(t, "the header", r.office.Call("shop:back/print", secret).OK().Header.Get("Qmesh-Unsealed"), "true")
	meshtest.Contains(t, r.recording(t), secret)
	meshtest.Equal(t, "calls marked as unsealed", r.unsealed.Load(), 1)
}
