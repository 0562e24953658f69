package http1

import (
	"bufio"
	"bytes"
	"io"
	"net"
	"net/http"
	"regexp"
	"strings"
	"testing"
	"time"
)

// tape is a socket whose peer has sent all that it will.
type tape struct {
	net.Conn
	in  *strings.Reader
	out bytes.Buffer
}

func newTape(input string) (*Conn, *tape) {
	socket := &tape{in: strings.NewReader(input)}
	return NewConn(socket), socket
}

func (t *tape) Read(p []byte) (int, error)      { return t.in.Read(p) }
func (t *tape) Write(p []byte) (int, error)     { return t.out.Write(p) }
func (t *tape) SetReadDeadline(time.Time) error { return nil }

// reading is what a reader makes of a message. Two that differ in it let a request be smuggled.
type reading struct {
	first, body, rest string
}

func readingOf(first string, content Content, c *Conn) (reading, bool) {
	body, err := content.ReadAll(1 << 30)
	rest, _ := io.ReadAll(c.in)
	return reading{first, string(body), string(rest)}, err == nil
}

func standardRequest(input string) (reading, bool) {
	in := bufio.NewReader(strings.NewReader(input))
	req, err := http.ReadRequest(in)
	if err != nil {
		return reading{}, false
	}
	body, err := io.ReadAll(req.Body)
	rest, _ := io.ReadAll(in)
	return reading{req.Method, string(body), string(rest)}, err == nil
}

func standardResponse(input string) (reading, bool) {
	in := bufio.NewReader(strings.NewReader(input))
	resp, err := http.ReadResponse(in, nil)
	if err != nil {
		return reading{}, false
	}
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	rest, _ := io.ReadAll(in)
	return reading{resp.Status[:3], string(body), string(rest)}, err == nil
}

// framings are what follows a first line.
var framings = []string{
	"\r\n", "a:b\nC:  d \n\nrest", "Content-Length: 2\r\n\r\nhirest", "Content-Length: 2\r\ncontent-length: 2\r\n\r\nhi",
	"Content-Length: +2\r\n\r\nhi", "Content-Length: 9\r\n\r\nhi", "Connection: Content-Length\r\nContent-Length: 2\r\n\r\nhi",
	"Transfer-Encoding: chunked\r\n\r\n2;a=b\r\nhi\r\nA\r\n0123456789\r\n0\r\nSum: 1\r\n\r\nrest",
	"Transfer-Encoding: chunked\r\nContent-Length: 1\r\n\r\n0\r\n\r\n", "Transfer-Encoding: chunked\r\n\r\n1\r\nhi\r\n0\r\n\r\n",
	"A: b\r\n Content-Length: 2\r\n\r\nhi", "Expect: 100-continue\r\nContent-Length: 2\r\n\r\nhi", "Connection: upgrade\r\nUpgrade: websocket\r\n\r\nraw",
}

// FuzzRequest holds the reader against net/http's, which must also find the same body in what is passed on.
func FuzzRequest(f *testing.F) {
	for _, framing := range framings {
		f.Add("POST /a?b HTTP/1.1\r\n" + framing)
		f.Add("GET http://qmesh/a HTTP/1.0\r\n" + framing)
	}
	f.Fuzz(func(t *testing.T, input string) {
		c, _ := newTape(input)
		req, err := c.ReadRequest()
		if err != nil || req.Tunnels() {
			return
		}
		if err := req.Check(); err != nil {
			t.Fatalf("it read a request that cannot be written: %v", err)
		}
		ours, whole := readingOf(req.Method, req.Content, c)
		if theirs, ok := standardRequest(input); ok && whole && ours != theirs {
			t.Fatalf("got %q, and net/http %q", ours, theirs)
		}

		c, _ = newTape(input)
		req, _ = c.ReadRequest()
		req.Target, req.Header = "/", req.Header.EndToEnd()
		onward, socket := newTape("")
		rest, _, err := onward.WriteRequest(req, "app")
		if rest != nil {
			err = rest()
		}
		if (err == nil) != whole {
			t.Fatalf("passing on a body that is whole (%v) gave: %v", whole, err)
		}
		if theirs, ok := standardRequest(socket.out.String()); ok && (!whole || theirs != reading{ours.first, ours.body, ""}) {
			t.Fatalf("got %q, and passed on %q", ours, socket.out.String())
		}
	})
}

var spaceBeforeColon = regexp.MustCompile(`[ \t]:`)

func FuzzResponse(f *testing.F) {
	for _, framing := range framings {
		for _, line := range []string{"HTTP/1.1 200 OK", "HTTP/1.0 404", "HTTP/1.1 304 Same", "HTTP/1.1 102 Processing\r\n\r\nHTTP/1.1 200 OK"} {
			f.Add(line + "\r\n" + framing)
		}
	}
	f.Fuzz(func(t *testing.T, input string) {
		c, _ := newTape(input)
		req, interim := &Request{Method: "GET"}, false
		resp, err := c.ReadResponse(req, func(int) { interim = true })
		if err != nil {
			return
		}
		if err := resp.Check(req); err != nil {
			t.Fatalf("it read a response that cannot be written: %v", err)
		}
		ours, whole := readingOf(input[9:12], resp.Content, c)
		// net/http keeps a space before the colon in the name, and so overlooks such a field.
		if theirs, ok := standardResponse(input); ok && !spaceBeforeColon.MatchString(input) && whole && !interim && ours != theirs {
			t.Fatalf("got %q, and net/http %q", ours, theirs)
		}
	})
}
