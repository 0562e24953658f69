package http1

import (
	"errors"
	"io"
	"strings"
	"testing"

	"github.com/qmesh/qmesh/protocol"
)

func TestARequestOfDoubtfulLengthIsRefused(t *testing.T) {
	t.Parallel()
	const post, chunks = "POST / HTTP/1.1\r\n", "POST / HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n"
	for input, want := range map[string]error{
		post + "Content-Length: -1\r\n\r\n":                                       errMalformed,
		post + "Content-Length: 1, 1\r\n\r\na":                                    errMalformed,
		post + "Content-Length: 99999999999999999999\r\n\r\n":                     errMalformed,
		post + "Transfer-Encoding: gzip, chunked\r\n\r\n":                         errMalformed,
		post + "Transfer-Encoding: chunked\r\nTransfer-Encoding: chunked\r\n\r\n": errMalformed,
		"POST / HTTP/1.0\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n":          errMalformed,
		chunks + "0x1\r\na\r\n0\r\n\r\n":                                          errMalformed,
		chunks + "ffffffffffffffff\r\n":                                           errMalformed,
		chunks + "1\r\nab\r\n0\r\n\r\n":                                           errMalformed,
		chunks + "1\r\na\r\n":                                                     io.ErrUnexpectedEOF,
		post + "Content-Length: 2\r\n\r\na":                                       io.ErrUnexpectedEOF,
		chunks + "0\r\n" + strings.Repeat("A: b\r\n", protocol.MaxHeadSize):       protocol.TooLarge,
	} {
		c, _ := newTape(input)
		req, err := c.ReadRequest()
		if err == nil {
			_, err = req.ReadAll(100)
		}
		if !errors.Is(err, want) || c.Reusable() {
			t.Errorf("%.100q: got %v, want %v; reusable: %v", input, err, want, c.Reusable())
		}
	}
}

func TestARequestFromAnotherMachineCannotInjectAnything(t *testing.T) {
	t.Parallel()
	for _, req := range []Request{
		{Method: "GET /admin"}, {Method: ""}, {Method: "GET", Target: "/ HTTP/1.1\r\n"}, {Method: "GET", Upgrade: "websocket, H2C"},
		{Method: "GET", Header: Header("A: b\r\n\r\nGET /")}, {Method: "GET", Header: Header("A: b\nC: d\r\n")}, {Method: "GET", Header: Header("A: b")},
	} {
		if req.Check() == nil {
			t.Errorf("%+v passed", req)
		}
	}
}

func TestABodyIsHeldToTheLengthThatItDeclares(t *testing.T) {
	t.Parallel()
	const extra = "GET /admin HTTP/1.1\r\n\r\n"
	for _, length := range []string{"0", "2", "999"} {
		source, _ := newTape(extra)
		for _, content := range []Content{{Data: []byte(extra)}, {Stream: source.Raw()}} {
			c, socket := newTape("")
			rest, _, err := c.WriteRequest(&Request{Method: "PUT", Target: "/", Header: Header(nil).Add("Content-Length", length), Content: content}, "app")
			if rest != nil {
				err = rest()
			}
			if !errors.Is(err, ErrSource) || length != "999" && strings.Contains(socket.out.String(), "admin") {
				t.Errorf("declaring %s: got %v, and wrote %q", length, err, socket.out.String())
			}
		}
	}
}
