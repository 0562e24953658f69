package http1

import (
	"bytes"
	"net/http"
	"strconv"

	"github.com/qmesh/qmesh/protocol"
)

// WriteRequest writes req to host as far as it is at hand, and reports whether any byte went out. If a stream follows,
// rest writes that. Of a request that tunnels, WriteRaw sends the stream once the server has agreed.
func (c *Conn) WriteRequest(req *Request, host string) (rest func() error, written bool, err error) {
	c.holdLastByte(false)
	buf := heads.Get().(*[]byte)
	head := append(append(append(append((*buf)[:0], req.Method...), ' '), req.Target...), " HTTP/1.1\r\n"...)
	head = append(Header(head).Add("Host", host), req.Header...)

	out, content := outgoing{conn: c}, req.Content
	if req.Upgrade != "" {
		head = Header(head).Add("Connection", "Upgrade").Add("Upgrade", req.Upgrade)
	}
	c.verdict = nil
	if req.waitsForContinue() {
		head, c.verdict = Header(head).Add("Expect", "100-continue"), make(verdict, 1)
	}
	if req.Tunnels() {
		content = Content{}
	}
	if head, err = out.frame(head, req.Header, content, false, true); err != nil {
		return nil, false, err
	}
	*buf = append(head, "\r\n"...)
	if err = out.sendFirst(buf, content.Data); err == nil && content.Stream != nil {
		streaming, verdict, patience := out, c.verdict, req.ContinueWait
		rest = func() error {
			if !verdict.await(patience) {
				return errUnwanted
			}
			return streaming.sendRest(content.Stream)
		}
	}
	return rest, out.written, err
}

// ReadResponse reads the final answer to req, and tells interim the status of each 1xx response before it.
func (c *Conn) ReadResponse(req *Request, interim func(status int)) (*Response, error) {
	resp, err := c.readResponse(req, interim)
	// A server that answers as it reads still wants the body.
	c.verdict.give(err == nil && resp.Status < http.StatusMultipleChoices && resp.Stream != nil)
	return resp, err
}

func (c *Conn) readResponse(req *Request, interim func(status int)) (*Response, error) {
	c.client = true
	for {
		resp, err := c.readResponseHead()
		switch {
		case err != nil:
			return nil, err
		case resp.Tunnels(req):
			resp.Upgrade, resp.Stream = resp.Header.Get("Upgrade"), c.Raw()
			return resp, nil
		case resp.Status == http.StatusSwitchingProtocols:
			return nil, malformed("it switches protocols unasked")
		case resp.Status < http.StatusOK:
			if resp.Status == http.StatusContinue {
				c.verdict.give(true)
			}
			interim(resp.Status)
			continue
		case resp.hasBody(req):
			resp.Content, err = c.readContent(resp.Header, untilEOF)
		}
		return resp, err
	}
}

func (c *Conn) readResponseHead() (*Response, error) {
	budget := protocol.MaxHeadSize
	line, err := c.readLine(&budget)
	if err != nil {
		return nil, err
	}
	version, rest, _ := bytes.Cut(line, []byte(" "))
	digits, reason, _ := bytes.Cut(rest, []byte(" "))
	status, err := strconv.ParseUint(string(digits), 10, 16)
	if err != nil || len(digits) != 3 || status < 100 || len(version) != len("HTTP/1.1") || bytes.ContainsFunc(reason, isControlRune) {
		return nil, malformed("the first line is not a status line")
	}
	kept := [8]byte(version) // the next read overwrites line
	resp := &Response{Status: int(status)}
	if string(reason) != http.StatusText(resp.Status) {
		resp.Reason = string(reason)
	}
	if resp.Header, err = c.readHeader(&budget); err != nil {
		return nil, err
	}
	return resp, c.begin(kept[:], resp.Header)
}
