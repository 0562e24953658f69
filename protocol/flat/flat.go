// Package flat writes and reads the few CBOR maps that every call passes through, without reflection. It knows only
// their usual form: rising keys below 24, with numbers, texts, bytes, true, and maps of the same. A reader gives up on
// anything else, and its caller then turns to the full decoder, which tests also hold it against.
package flat

import (
	"encoding/binary"
	"unicode/utf8"
)

// CBOR's major types, in the top bits (RFC 8949, section 3).
const (
	majorUint  = 0 << 5
	majorBytes = 2 << 5
	majorText  = 3 << 5
	majorMap   = 5 << 5
	valueTrue  = 0xf5
	firstSized = 24
)

// Writer appends one map. Its methods leave out an empty value, as omitempty does.
type Writer struct {
	Out   []byte
	start int
}

// Begin starts a map at the end of out.
func Begin(out []byte) Writer { return Writer{Out: append(out, majorMap), start: len(out)} }

// Key adds a key, whose value must be appended next.
func (w *Writer) Key(key byte) *Writer {
	w.Out[w.start]++
	w.Out = append(w.Out, key)
	return w
}

// Number appends a value for Key, also zero.
func (w *Writer) Number(n uint64) { w.head(majorUint, n) }

// String appends a value for Key, also an empty one.
func (w *Writer) String(text string) {
	w.head(majorText, uint64(len(text)))
	w.Out = append(w.Out, text...)
}

// Uint adds a number.
func (w *Writer) Uint(key byte, n uint64) {
	if n != 0 {
		w.Key(key).Number(n)
	}
}

// Text adds a text.
func (w *Writer) Text(key byte, text string) {
	if text != "" {
		w.Key(key).String(text)
	}
}

// Bytes adds bytes.
func (w *Writer) Bytes(key byte, data []byte) {
	if len(data) > 0 {
		w.Key(key).head(majorBytes, uint64(len(data)))
		w.Out = append(w.Out, data...)
	}
}

// Bool adds true.
func (w *Writer) Bool(key byte, yes bool) {
	if yes {
		w.Out = append(w.Key(key).Out, valueTrue)
	}
}

func (w *Writer) head(major byte, n uint64) {
	switch {
	case n < firstSized:
		w.Out = append(w.Out, major|byte(n))
	case n < 1<<8:
		w.Out = append(w.Out, major|firstSized, byte(n))
	case n < 1<<16:
		w.Out = binary.BigEndian.AppendUint16(append(w.Out, major|firstSized+1), uint16(n))
	case n < 1<<32:
		w.Out = binary.BigEndian.AppendUint32(append(w.Out, major|firstSized+2), uint32(n))
	default:
		w.Out = binary.BigEndian.AppendUint64(append(w.Out, major|firstSized+3), n)
	}
}

// Reader takes one map apart. Ask for each key in rising order; one that is absent gives the zero value. Done then says
// whether that was all of it, and until then no value may be trusted.
type Reader struct {
	rest   []byte
	left   uint64 // pairs
	failed bool
}

// Open starts on a map.
func Open(data []byte) Reader {
	r := Reader{rest: data}
	r.left = r.head(majorMap)
	return r
}

// Done reports whether the data was exactly what was asked for.
func (r *Reader) Done() bool { return !r.failed && r.left == 0 && len(r.rest) == 0 }

func (r *Reader) has(key byte) bool {
	if r.left == 0 || len(r.rest) == 0 || r.rest[0] != key {
		return false
	}
	r.rest, r.left = r.rest[1:], r.left-1
	return true
}

func (r *Reader) head(major byte) (n uint64) {
	first := r.take(1)
	if r.failed || first[0]&^0x1f != major || first[0]&0x1f > firstSized+3 {
		r.failed = true
		return 0
	}
	if info := first[0] & 0x1f; info < firstSized {
		return uint64(info)
	}
	for _, digit := range r.take(1 << (first[0]&0x1f - firstSized)) {
		n = n<<8 | uint64(digit)
	}
	return n
}

func (r *Reader) take(n uint64) []byte {
	if n > uint64(len(r.rest)) {
		r.failed = true
		return nil
	}
	taken := r.rest[:n:n]
	r.rest = r.rest[n:]
	return taken
}

// Uint reads a number of at most 63 bits.
func (r *Reader) Uint(key byte) (n uint64) {
	if r.has(key) {
		n = r.head(majorUint)
		r.failed = r.failed || int64(n) < 0
	}
	return n
}

// Bytes reads bytes, which share memory with the data.
func (r *Reader) Bytes(key byte) []byte {
	if !r.has(key) {
		return nil
	}
	return r.take(r.head(majorBytes))
}

// Text reads a text.
func (r *Reader) Text(key byte) string {
	if !r.has(key) {
		return ""
	}
	text := r.take(r.head(majorText))
	r.failed = r.failed || !utf8.Valid(text)
	return string(text)
}

// Bool reads true.
func (r *Reader) Bool(key byte) bool {
	if !r.has(key) {
		return false
	}
	value := r.take(1)
	r.failed = r.failed || value[0] != valueTrue
	return true
}

// Enter goes into a map under the key, if there is one. Leave must follow, with what Enter returned.
func (r *Reader) Enter(key byte) (outer uint64) {
	inner := uint64(0)
	if r.has(key) {
		inner = r.head(majorMap)
	}
	outer, r.left = r.left, inner
	return outer
}

// Leave returns to the outer map.
func (r *Reader) Leave(outer uint64) { r.failed, r.left = r.failed || r.left > 0, outer }
