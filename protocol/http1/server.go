package http1

import (
	"bytes"
	"net/http"
	"strconv"
	"strings"

	"github.com/qmesh/qmesh/protocol"
)

// ReadRequest reads a request's head, and its body too if that is small and prompt. After an error, the connection can
// take one response and nothing more.
func (c *Conn) ReadRequest() (*Request, error) {
	req, err := c.readRequest()
	if err != nil {
		c.unread.Store(true)
	}
	return req, err
}

func (c *Conn) readRequest() (*Request, error) {
	budget := protocol.MaxHeadSize
	line, err := c.readLine(&budget)
	if err == nil && len(line) == 0 { // some clients end a body with a spare line end
		line, err = c.readLine(&budget)
	}
	if err != nil {
		return nil, err
	}
	first, last := bytes.IndexByte(line, ' '), bytes.LastIndexByte(line, ' ')
	if first == last {
		return nil, malformed("the first line is not METHOD PATH HTTP/1.1")
	}
	text := string(line)
	req := &Request{Method: text[:first], Target: originForm(text[first+1 : last])}
	if err := req.Check(); err != nil {
		return nil, malformed("%v", err)
	}
	if req.Header, err = c.readHeader(&budget); err != nil {
		return nil, err
	}
	if err := c.begin([]byte(text[last+1:]), req.Header); err != nil {
		return nil, err
	}
	if !c.oldPeer {
		c.holdLastByte(false)
	}
	expects := !c.oldPeer && req.Header.has("Expect", "100-continue")
	c.continueMu.Lock()
	c.owesContinue = expects
	c.continueMu.Unlock()
	if expects {
		if length, _ := req.Header.Length(); length < 0 || length > maxUnasked {
			req.ContinueWait = DefaultContinueWait
		}
	}
	if req.Content, err = c.readContent(req.Header, sized); err != nil || req.Data != nil || req.Stream != nil {
		return req, err
	}
	if upgrade := req.Header.Get("Upgrade"); upgrade != "" && upgradable(upgrade) && req.Header.has("Connection", "upgrade") {
		req.Upgrade = upgrade
	}
	if req.Tunnels() {
		req.Stream = c.Raw()
	}
	return req, nil
}

// originForm drops the scheme and host that a client sends when it takes the server for a proxy.
func originForm(target string) string {
	if rest, ok := strings.CutPrefix(target, "http://"); ok {
		if slash := strings.IndexByte(rest, '/'); slash >= 0 {
			return rest[slash:]
		}
		return "/"
	}
	return target
}

// sendContinue lets a client that asked first go on with its body.
func (c *Conn) sendContinue() {
	c.continueMu.Lock()
	defer c.continueMu.Unlock()
	if c.owesContinue {
		c.owesContinue = false
		_, _ = c.socket.Write([]byte("HTTP/1.1 100 Continue\r\n\r\n")) // a fault shows at the next read
	}
}

// CloseAfter makes the current exchange the last.
func (c *Conn) CloseAfter() { c.closing.Store(true) }

// WriteResponse writes the answer to req, piece by piece as its stream yields. It reports whether any byte went out,
// after which no other answer can be given.
func (c *Conn) WriteResponse(req *Request, resp *Response) (written bool, err error) {
	if resp.Stream != nil && resp.Status < 300 {
		c.sendContinue() // a handler that answers as it reads still wants the body
	}
	c.continueMu.Lock()
	c.owesContinue = false
	c.continueMu.Unlock()

	buf := heads.Get().(*[]byte)
	head := append(strconv.AppendInt(append((*buf)[:0], "HTTP/1.1 "...), int64(resp.Status), 10), ' ')
	head = append(head, resp.Reason...)
	if resp.Reason == "" {
		head = append(head, http.StatusText(resp.Status)...)
	}
	head = append(append(head, "\r\n"...), resp.Header...)

	out, content := outgoing{conn: c}, resp.Content
	switch {
	case resp.Tunnels(req):
		out.framing = untilEOF
		c.closing.Store(true)
	case !resp.hasBody(req):
		content = Content{}
	default:
		if head, err = out.frame(head, resp.Header, content, true, !c.oldPeer); err != nil {
			return false, err
		}
	}
	switch {
	case resp.Status == http.StatusSwitchingProtocols:
		head = Header(head).Add("Connection", "Upgrade").Add("Upgrade", resp.Upgrade)
	case resp.Tunnels(req):
	case !c.Reusable():
		c.closing.Store(true)
		head = append(head, "Connection: close\r\n"...)
	case c.oldPeer:
		head = append(head, "Connection: keep-alive\r\n"...)
	}
	*buf = append(head, "\r\n"...)
	if err = out.send(buf, content); err != nil {
		c.closing.Store(true)
	} else if c.oldPeer || !c.Reusable() {
		c.holdLastByte(c.Reusable())
	}
	return out.written, err
}
