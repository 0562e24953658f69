package http1

import (
	"bytes"
	"errors"
	"fmt"
	"iter"
	"strconv"
	"strings"

	"golang.org/x/net/http/httpguts"
)

// Header is a block of "Name: value\r\n" lines. It keeps the sender's spelling and order, and passing it on costs one
// copy. A block from another party must pass Check before any other use.
type Header []byte

const reservedPrefix = "qmesh"

// hopByHop are the fields that belong to one connection. Host and Expect are among them because each hop answers or
// sets them itself.
var hopByHop = []string{
	"Connection", "Keep-Alive", "Proxy-Connection", "Proxy-Authenticate", "Proxy-Authorization", "TE",
	"Transfer-Encoding", "Upgrade", "Host", "Expect",
}

// All yields each field's name and value.
func (h Header) All() iter.Seq2[[]byte, []byte] {
	return func(yield func(name, value []byte) bool) {
		for line := range bytes.Lines(h) {
			colon := bytes.IndexByte(line, ':')
			if !yield(line[:colon], line[colon+2:len(line)-2]) {
				return
			}
		}
	}
}

// Get returns the first value of a field, or "".
func (h Header) Get(name string) string {
	for field, value := range h.All() {
		if is(field, name) {
			return string(value)
		}
	}
	return ""
}

// Add appends a field, as append does. The name must be a token. Control characters in the value become spaces.
func (h Header) Add(name, value string) Header {
	h = append(append(append(h, name...), ": "...), value...)
	for added, i := h[len(h)-len(value):], 0; i < len(added); i++ {
		if isControl(added[i]) {
			added[i] = ' '
		}
	}
	return append(h, "\r\n"...)
}

// Without returns a copy that lacks the named fields.
func (h Header) Without(names ...string) Header {
	return h.filter(func(name []byte) bool { return !isAny(name, names) })
}

// EndToEnd returns a copy with only the fields that an app may send to another: none that is hop-by-hop, and none of
// the mesh's own. Qmesh_From counts as one of those, because CGI gives it the same name as Qmesh-From.
func (h Header) EndToEnd() Header {
	var named []string
	for name, value := range h.All() {
		if is(name, "Connection") && !is(value, "keep-alive") {
			named = append(named, string(value))
		}
	}
	return h.filter(func(name []byte) bool {
		n := len(reservedPrefix)
		reserved := len(name) > n && is(name[:n], reservedPrefix) && (name[n] == '-' || name[n] == '_')
		return !reserved && !isAny(name, hopByHop) && (named == nil || !httpguts.HeaderValuesContainsToken(named, string(name)))
	})
}

// spareRoom lets a filtered block take the mesh's own fields without growing.
const spareRoom = 192

func (h Header) filter(keep func(name []byte) bool) Header {
	if len(h) == 0 {
		return nil
	}
	kept := make(Header, 0, len(h)+spareRoom)
	for line := range bytes.Lines(h) {
		if keep(line[:bytes.IndexByte(line, ':')]) {
			kept = append(kept, line...)
		}
	}
	return kept
}

// Check returns an error unless every line is a well-formed field.
func (h Header) Check() error {
	for line := range bytes.Lines(h) {
		field, ended := bytes.CutSuffix(line, []byte("\r\n"))
		name, value, ok := bytes.Cut(field, []byte(": "))
		if !ended || !ok {
			return errors.New("a header line is malformed")
		}
		if err := checkField(name, value); err != nil {
			return err
		}
	}
	return nil
}

func checkField(name, value []byte) error {
	if !isToken(name) {
		return fmt.Errorf("the header name %.40q is malformed", name)
	}
	for _, c := range value {
		if isControl(c) {
			return fmt.Errorf("the header %.40q holds a control character", name)
		}
	}
	return nil
}

// Length returns the declared Content-Length, or -1 without one. Two that differ are an error.
func (h Header) Length() (int64, error) {
	length := int64(-1)
	for name, value := range h.All() {
		if !is(name, "Content-Length") {
			continue
		}
		n, err := strconv.ParseUint(string(value), 10, 63)
		if err != nil || length >= 0 && length != int64(n) {
			return 0, fmt.Errorf("the Content-Length %.24q is malformed or contradicts another", value)
		}
		length = int64(n)
	}
	return length, nil
}

// has reports whether a field's comma-separated values include the token.
func (h Header) has(name, token string) bool {
	for field, value := range h.All() {
		if is(field, name) && httpguts.HeaderValuesContainsToken([]string{string(value)}, token) {
			return true
		}
	}
	return false
}

func is(field []byte, name string) bool {
	return len(field) == len(name) && strings.EqualFold(string(field), name)
}

func isAny(field []byte, names []string) bool {
	for _, name := range names {
		if is(field, name) {
			return true
		}
	}
	return false
}

func isControl(c byte) bool { return c < ' ' && c != '\t' || c == 0x7f }

func isControlRune(c rune) bool { return c < 0x80 && isControl(byte(c)) }

func isToken[T string | []byte](text T) bool {
	for i := range len(text) {
		if !httpguts.IsTokenRune(rune(text[i])) {
			return false
		}
	}
	return len(text) > 0
}
