package client_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"strconv"
	"strings"
	"sync"
	"testing"

	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
)

const large = 300 << 10

func noise(size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data)
	return data
}

// describe answers with what it saw, with as many bytes as asked for, and with headers that only a sidecar may set.
func describe(_ context.Context, req *localapi.Request) (*localapi.Response, error) {
	size, err := strconv.Atoi(req.Header.Get("Want"))
	seen := fmt.Sprint(req.Method, " ", req.Path, " ", req.Header.Values("Qmesh-From"), len(req.Body), bytes.Equal(req.Body, noise(len(req.Body))))
	header := http.Header{"Seen": {seen}, "Twice": {"a", "b"}, "Qmesh-From": {"forged"}, "Qmesh-Error": {"busy"}}
	return &localapi.Response{Status: http.StatusTeapot, Header: header, Body: noise(size)}, err
}

func describeOverHTTP(w http.ResponseWriter, r *http.Request) {
	body, _ := io.ReadAll(r.Body)
	resp, _ := describe(r.Context(), &localapi.Request{Method: r.Method, Path: r.RequestURI, Header: r.Header, Body: body})
	for name, values := range resp.Header {
		w.Header()[name] = values
	}
	w.WriteHeader(resp.Status)
	_, _ = w.Write(resp.Body)
}

func TestEveryMixOfCallerHandlerAndSize(t *testing.T) {
	t.Parallel()
	p := newPair(t)
	p.handle("handle", describe)
	p.serve("serve", describeOverHTTP)
	p.shop.Offer("url", "printer", "print", meshtest.App(t, describeOverHTTP))
	callers := map[string]func(localapi.Request) *localapi.Response{
		"Call": p.call,
		"Transport": func(call localapi.Request) *localapi.Response {
			req, err := http.NewRequestWithContext(t.Context(), call.Method, "http://any"+call.Path, bytes.NewReader(call.Body))
			meshtest.Must(t, err)
			req.Header = call.Header
			resp, err := p.caller.Transport(call.Target, call.Message).RoundTrip(req)
			meshtest.Must(t, err)
			defer resp.Body.Close()
			body, err := io.ReadAll(resp.Body)
			meshtest.Must(t, err)
			return &localapi.Response{Status: resp.StatusCode, Header: resp.Header, Body: body}
		},
		"HTTP": func(call localapi.Request) *localapi.Response {
			reply := p.office.Do(call.Method, "/v1/to/"+call.Target+"/print"+call.Path, string(call.Body), "Want", call.Header.Get("Want"))
			meshtest.Must(t, reply.Err)
			return &localapi.Response{Status: reply.Status, Header: reply.Header, Body: []byte(reply.Body)}
		},
	}
	const edge = protocol.MaxInline
	for caller, call := range callers {
		for _, device := range []string{"handle", "serve", "url"} {
			for _, size := range [][2]int{{0, 0}, {9, 9}, {edge, edge}, {edge + 1, edge + 1}, {large, 9}, {9, large}, {large, large}} {
				req := job(device, string(noise(size[0])))
				req.Method, req.Path = "PUT", "/a%2Fb?c=%20"
				req.Header = http.Header{"Want": {strconv.Itoa(size[1])}, "Qmesh-From": {"forged"}}
				resp := call(req)
				meshtest.Equal(t, fmt.Sprint(caller, " to ", device, size),
					fmt.Sprint(resp.Status, resp.Header["Seen"], resp.Header["Twice"], resp.Header["Qmesh-From"], resp.Header["Qmesh-Error"], bytes.Equal(resp.Body, noise(size[1]))),
					fmt.Sprintf("418 [PUT /a%%2Fb?c=%%20 [office] %d true] [a b] [shop] [] true", size[0]))
			}
		}
	}
}

func TestConcurrentCallsGetTheirOwnAnswers(t *testing.T) {
	t.Parallel()
	p := newPair(t)
	p.handle("front", echo)
	var callers sync.WaitGroup
	for i := range 200 {
		callers.Go(func() {
			body := strings.Repeat(strconv.Itoa(i), i*70)
			if resp, err := p.caller.Call(t.Context(), job("front", body)); err != nil || string(resp.Body) != body {
				t.Errorf("call %d got another answer, or %v", i, err)
			}
		})
	}
	callers.Wait()
}

func TestAFaultyCallFailsAlone(t *testing.T) {
	t.Parallel()
	p := newPair(t)
	held, release, ended := make(chan bool), make(chan bool), make(chan error, 1)
	p.handle("front", func(_ context.Context, req *localapi.Request) (*localapi.Response, error) {
		switch req.Path {
		case "/hold":
			close(held)
			<-release
		case "/error":
			return nil, errors.New("no paper \xff")
		case "/panic":
			panic(http.ErrAbortHandler)
		case "/status":
			return &localapi.Response{Status: 42}, nil
		case "/header":
			return &localapi.Response{Header: http.Header{"A": {"b\r\nC: d"}}}, nil
		}
		return nil, nil
	})
	go func() {
		_, err := p.caller.Call(t.Context(), localapi.Request{Target: "shop", Message: "print", Path: "/hold"})
		ended <- err
	}()
	meshtest.Receive(t, "the held call", held)
	for _, c := range []struct {
		localapi.Request
		want protocol.Code
	}{
		{localapi.Request{Target: "nobody", Message: "print"}, protocol.MachineOffline},
		{localapi.Request{Target: "@none", Message: "print"}, protocol.DeviceTypeNotFound},
		{localapi.Request{Target: "shop:back", Message: "print"}, protocol.DeviceNotFound},
		{localapi.Request{Target: "shop:front", Message: "scan"}, protocol.UnknownMessage},
		{localapi.Request{Target: "a b", Message: "print"}, protocol.InvalidTarget},
		{localapi.Request{Target: "\xff", Message: "print"}, protocol.InvalidTarget},
		{localapi.Request{Target: "shop", Message: "\xff"}, protocol.InvalidRequest},
		{localapi.Request{Target: "shop", Message: "print", Method: "A B"}, protocol.InvalidRequest},
		{localapi.Request{Target: "shop", Message: "print", Path: "x"}, protocol.InvalidRequest},
		{localapi.Request{Target: "shop", Message: "print", Path: "/../x"}, protocol.InvalidRequest},
		{localapi.Request{Target: "shop", Message: "print", Path: "/a\r\nb"}, protocol.InvalidRequest},
		{localapi.Request{Target: "shop", Message: "print", Header: http.Header{"A": {"b\r\nC: d"}}}, protocol.InvalidRequest},
		{localapi.Request{Target: "shop", Message: "print", Header: http.Header{"A": {strings.Repeat("b", large)}}}, protocol.TooLarge},
		{localapi.Request{Target: "shop", Message: "print", Path: "/error"}, protocol.HandlerFailed},
		{localapi.Request{Target: "shop", Message: "print", Path: "/panic"}, protocol.HandlerFailed},
		{localapi.Request{Target: "shop", Message: "print", Path: "/status"}, protocol.HandlerFailed},
		{localapi.Request{Target: "shop", Message: "print", Path: "/header"}, protocol.HandlerFailed},
	} {
		for _, size := range []int{0, large} {
			c.Body = noise(size)
			if resp, err := p.caller.Call(t.Context(), c.Request); resp != nil || !errors.Is(err, c.want) {
				t.Errorf("%q %q %q with %d bytes: got %v, want %v", c.Target, c.Message, c.Path, size, err, c.want)
			}
		}
	}
	for _, name := range []string{"a b", "\xff", strings.Repeat("a", large)} {
		wantError(t, p.handler.Handle(t.Context(), printer(name), echo), protocol.InvalidRequest)
	}
	other := printer("front")
	other.Type = "scale"
	wantError(t, p.handler.Handle(t.Context(), other, echo), protocol.Conflict)
	close(release)
	meshtest.Must(t, meshtest.Receive(t, "the held call's answer", ended))
}

func TestAll(t *testing.T) {
	t.Parallel()
	p := newPair(t)
	p.handle("front", echo)
	p.handle("broken", func(context.Context, *localapi.Request) (*localapi.Response, error) { return nil, io.EOF })
	results := make(map[string]localapi.Result)
	for result, err := range p.caller.All(t.Context(), localapi.Request{Target: "@printer", Message: "print", Body: []byte("\xff")}) {
		meshtest.Must(t, err)
		results[result.Device] = result
	}
	meshtest.Equal(t, "the results", len(results), 2)
	meshtest.Equal(t, "the body", string(results["front"].Body), "\xff")
	wantError(t, results["broken"].Error, protocol.HandlerFailed)
	var last error
	for _, last = range p.caller.All(t.Context(), job("front", "")) { //nolint:revive // only the last counts
	}
	wantError(t, last, protocol.InvalidTarget)
}
