package calls

import (
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"

	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/sidecar"
)

const (
	closing = "Connection: close\r\n"
	chunked = "Transfer-Encoding: chunked\r\n"
)

func TestACallArrivesByteForByte(t *testing.T) {
	t.Parallel()
	const odd = "zeta: 1\r\nALPHA: two  words\r\nZeta: 3\r\nx_y: \xff\xfe\r\nEmpty: \r\nAuthorization: Bearer a\r\nCookie: a\r\nCookie: b\r\n"
	onBothTransports(t, func(t *testing.T, transport func(*sidecar.Config)) {
		r := newRig(t, transport)
		for _, headers := range []string{odd, odd + "Long: " + strings.Repeat("v", 60<<10) + "\r\n"} {
			const path = "/7//a%2Fb/./%zz/\xff;p?copies=2&a=%20+&../..&a"
			caller := r.caller().send("pUrGe /v1/to/@printer/print" + path + " HTTP/1.1\r\nHost: qmesh\r\n" + headers + "content-LENGTH: 4\r\n\r\n\x00\r\n\xff")
			handler := r.handler()
			meshtest.Equal(t, "the request", handler.head(), "pUrGe /jobs"+path+" HTTP/1.1\r\n"+r.host()+headers+"content-LENGTH: 4\r\n"+toHandler+"\r\n")
			answer := "HTTP/1.1 302 Look Elsewhere\r\n" + headers + "Location: /other\r\nContent-Encoding: gzip\r\ncontent-length: 3\r\n"
			handler.expect("\x00\r\n\xff").send(answer + closing + "\r\n\x1f\x8b\x00")
			caller.expect(answer + toCaller + "\r\n\x1f\x8b\x00")
		}
	})
}

func TestThePathGoesBehindThePrefix(t *testing.T) {
	t.Parallel()
	office, shop := meshtest.New(t).Pair(meshtest.Echo)
	app := meshtest.App(t, func(w http.ResponseWriter, r *http.Request) { _, _ = io.WriteString(w, r.RequestURI) })
	for _, c := range []struct{ prefix, rest, want string }{
		{"/jobs", "", "/jobs"}, {"/jobs", "/", "/jobs/"}, {"/jobs", "?", "/jobs?"}, {"/jobs", "/7?copies=2", "/jobs/7?copies=2"},
		{"/jobs/", "", "/jobs/"}, {"/jobs/", "/7", "/jobs/7"}, {"", "", "/"}, {"", "?a", "/?a"}, {"", "/7", "/7"}, {"/a%2Fb", "/7", "/a%2Fb/7"},
	} {
		shop.Offer("front", "printer", "label/print", app+c.prefix)
		meshtest.Equal(t, c.prefix+" and "+c.rest, office.Call("SHOP/label%2Fprint"+c.rest, "").OK().Body, c.want)
	}
}

func TestChunksAndTrailersArriveAsTheyAreWritten(t *testing.T) {
	t.Parallel()
	onBothTransports(t, func(t *testing.T, transport func(*sidecar.Config)) {
		caller, handler := newRig(t, transport).begin("POST", chunked+"Trailer: sum\r\n\r\n")
		handler.send("HTTP/1.1 200 OK\r\nTrailer: Sum\r\n" + chunked + "\r\n")
		caller.expect("HTTP/1.1 200 OK\r\nTrailer: Sum\r\n" + toCaller + chunked)
		meshtest.Equal(t, "the rest of the head", strings.TrimPrefix(caller.rest(), closing), "\r\n")
		for i := range 5 {
			chunk := fmt.Sprintf("7\r\nevent %d\r\n", i)
			caller.send(chunk)
			handler.expect(chunk).send(chunk)
			caller.expect(chunk)
		}
		caller.send("0\r\nsum: 1\r\nQmesh-From: forged\r\nA: 2\r\n\r\n")
		handler.expect("0\r\nsum: 1\r\nA: 2\r\n\r\n").send("0\r\nSUM: 3\r\nqmesh-error: busy\r\nB: 4\r\n\r\n")
		caller.expect("0\r\nSUM: 3\r\nB: 4\r\n\r\n")
	})
}

// rest reads the remaining lines of a head.
func (w *wire) rest() (lines string) {
	w.t.Helper()
	for line := ""; line != "\r\n"; lines += line {
		var err error
		line, err = w.in.ReadString('\n')
		meshtest.Must(w.t, err)
	}
	return lines
}

func TestAnswersWithoutABodyKeepBothConnectionsInStep(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	caller := r.caller()
	for _, c := range []struct{ method, answer string }{
		{"HEAD", "HTTP/1.1 200 OK\r\nContent-Length: 1234567\r\n"},
		{"HEAD", "HTTP/1.1 200 OK\r\n"},
		{"DELETE", "HTTP/1.1 204 No Content\r\n"},
		{"GET", "HTTP/1.1 304 Not Modified\r\nETag: \"a\"\r\nContent-Length: 9\r\n"},
		{"OPTIONS", "HTTP/1.1 200 OK\r\nContent-Length: 0\r\n"},
	} {
		caller.send(c.method + " /v1/to/shop:front/print HTTP/1.1\r\n\r\n")
		handler := r.handler()
		meshtest.Equal(t, "the request", handler.head(), c.method+" /jobs HTTP/1.1\r\n"+r.host()+toHandler+"\r\n")
		handler.send(c.answer + closing + "\r\n")
		caller.expect(c.answer + toCaller + "\r\n")
	}
	caller.send("HEAD /v1/to/nobody/print HTTP/1.1\r\n\r\nGET /v1/health HTTP/1.1\r\n\r\n")
	meshtest.Contains(t, caller.head(), "Qmesh-Error: machine_offline")
	caller.expect("HTTP/1.1 200 OK\r\n")
}

func TestOnlySidecarsSetTheMeshsHeadersAndHopsKeepTheirOwn(t *testing.T) {
	t.Parallel()
	const forged = "Qmesh-From: bank\r\nQMESH-DEVICE: vault\r\nqmesh-error: busy\r\nQmesh_From: bank\r\nQmesh-App: bank\r\nQmesh-Request-Id: 1\r\n" +
		"Connection: x-hop, Qmesh-From\r\nX-Hop: 1\r\nKeep-Alive: timeout=5\r\nProxy-Authorization: a\r\nQmeshy: kept\r\n"
	r := newRig(t)
	caller := r.caller().send("GET /v1/to/@printer/print HTTP/1.1\r\nQmesh-Timeout: 1m\r\n" + forged + "\r\n")
	handler := r.handler()
	meshtest.Equal(t, "the request", handler.head(), "GET /jobs HTTP/1.1\r\n"+r.host()+"Qmeshy: kept\r\n"+toHandler+"\r\n")
	handler.send("HTTP/1.1 103 Early Hints\r\nLink: a\r\n\r\nHTTP/1.1 429 Too Many Requests\r\n" + forged + "Content-Length: 0\r\n\r\n")
	caller.expect("HTTP/1.1 429 Too Many Requests\r\nQmeshy: kept\r\nContent-Length: 0\r\n" + toCaller + "\r\n")
}

func TestExpectContinue(t *testing.T) {
	t.Parallel()
	onBothTransports(t, func(t *testing.T, transport func(*sidecar.Config)) {
		r := newRig(t, transport)
		for _, size := range []int{5, 40 << 10} {
			length, body := fmt.Sprintf("Content-Length: %d\r\n", size), strings.Repeat("x", size)
			caller := r.caller().send("PUT /v1/to/@printer/print HTTP/1.1\r\nExpect: 100-continue\r\n" + length + "\r\n")
			caller.expect("HTTP/1.1 100 Continue\r\n\r\n").send(body)
			handler := r.handler()
			meshtest.Equal(t, "the request", handler.head(), "PUT /jobs HTTP/1.1\r\n"+r.host()+length+toHandler+"\r\n")
			handler.expect(body).send("HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 204 No Content\r\n" + closing + "\r\n")
			caller.expect("HTTP/1.1 204 No Content\r\n")
		}
		r.caller().send("PUT /v1/to/nobody/print HTTP/1.1\r\nExpect: 100-continue\r\nContent-Length: 9999999\r\n\r\n").fails(protocol.MachineOffline)
	})
}

func TestHTTP10AtEitherEnd(t *testing.T) {
	t.Parallel()
	onBothTransports(t, func(t *testing.T, transport func(*sidecar.Config)) {
		r := newRig(t, transport)
		caller := r.caller().send("GET /v1/to/@printer/print HTTP/1.0\r\nConnection: keep-alive\r\n\r\n")
		r.handler().send("HTTP/1.0 200 OK\r\nContent-Length: 2\r\n\r\nhi")
		caller.expect("HTTP/1.1 200 OK\r\nContent-Length: 2\r\n" + toCaller + "Connection: keep-alive\r\n\r\nhi")

		caller.send("GET /v1/to/@printer/print HTTP/1.0\r\n\r\n")
		r.handler().send("HTTP/1.1 200 OK\r\n" + chunked + closing + "\r\n2\r\nhi\r\n0\r\n\r\n")
		meshtest.Equal(t, "the answer", caller.ends(), "HTTP/1.1 200 OK\r\n"+toCaller+closing+"\r\nhi")

		caller, handler := r.begin("GET", "\r\n")
		meshtest.Must(t, handler.send("HTTP/1.0 200 OK\r\n\r\nhi").Close())
		caller.expect("HTTP/1.1 200 OK\r\n" + toCaller + chunked + "\r\n2\r\nhi\r\n0\r\n\r\n")
	})
}

func TestAHandlerMayAnswerWithoutReadingTheBody(t *testing.T) {
	t.Parallel()
	onBothTransports(t, func(t *testing.T, transport func(*sidecar.Config)) {
		caller, handler := newRig(t, transport).begin("PUT", "Content-Length: 999999999\r\n\r\nstart")
		handler.send("HTTP/1.1 413 Too Much\r\nContent-Length: 2\r\n\r\nno")
		meshtest.Equal(t, "the answer", caller.ends(), "HTTP/1.1 413 Too Much\r\nContent-Length: 2\r\n"+toCaller+closing+"\r\nno")
	})
}

func TestAPathThatCouldClimbIsRefused(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	for _, path := range []string{
		"/..", "/../x", "/a/../../x", "/..?a", "/%2e%2e/x", "/.%2E/x", "/..%2fx", "/a%2f..", `/..\x`, "/..%5cx", "/%252e%252e/x", "/..;a/x",
		"/..%00/x", "/..%20/x", "/.%09./x", "/..#", "/%c0%ae%c0%ae/x", "/%u002e%u002e/x", "/\uff0e\uff0e/x", "/%e2%80%a5/x", "/..%ef%bc%8fx",
	} {
		t.Log(path)
		r.caller().send("GET /v1/to/@printer/print" + path + " HTTP/1.1\r\n\r\n").fails(protocol.InvalidRequest)
	}
	r.nothingElseArrived()
}
