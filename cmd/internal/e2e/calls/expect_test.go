package calls

import (
	"strings"
	"testing"

	"github.com/qmesh/qmesh/cmd/internal/meshtest"
)

const expecting = "Expect: 100-continue\r\n"

func TestAHandlerRefusesALargeBodyBeforeItIsSent(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	for _, framing := range []string{"Content-Length: 20000000\r\n", chunked} {
		caller := r.caller().send("PUT /v1/to/@printer/print HTTP/1.1\r\n" + expecting + framing + "\r\n")
		handler := r.handler()
		meshtest.Contains(t, handler.head(), expecting)
		handler.send("HTTP/1.1 413 Too Much\r\nContent-Length: 2\r\n\r\nno")
		meshtest.Equal(t, "all that the caller gets", caller.ends(), "HTTP/1.1 413 Too Much\r\nContent-Length: 2\r\n"+toCaller+closing+"\r\nno")
		meshtest.Equal(t, "what follows at the handler", handler.ends(), "")
	}
}

func TestALargeBodyFollowsUnlessTheHandlerRefuses(t *testing.T) {
	t.Parallel()
	const accepted = "HTTP/1.1 200 OK\r\n" + chunked + closing + "\r\n"
	body := strings.Repeat("x", 70_000)
	for name, handlers := range map[string]struct{ first, then string }{
		"it asks":             {"HTTP/1.1 100 Continue\r\n\r\n", accepted},
		"it ignores Expect":   {"", accepted},
		"it answers at first": {accepted, ""},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			caller, handler := newRig(t).begin("PUT", expecting+"Content-Length: 70000\r\n\r\n")
			handler.send(handlers.first)
			caller.expect("HTTP/1.1 100 Continue\r\n\r\n").send(body)
			handler.expect(body).send(handlers.then + "0\r\n\r\n")
			meshtest.Contains(t, caller.head(), " 200 ")
			caller.expect("0\r\n\r\n")
		})
	}
}
