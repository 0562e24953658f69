package protocol

import (
	"errors"
	"fmt"
	"io"
)

// The errors of a FrameReader, beside those of its source.
var (
	ErrFrameTooLarge  = errors.New("message too large")
	ErrMalformedFrame = errors.New("malformed frame")
)

// IsFrameFault reports whether err is one of those.
func IsFrameFault(err error) bool {
	return errors.Is(err, ErrFrameTooLarge) || errors.Is(err, ErrMalformedFrame)
}

// CBOR's major types and markers (RFC 8949, section 3).
const (
	majorBytes = 2
	majorText  = 3
	majorArray = 4
	majorMap   = 5
	majorTag   = 6

	firstSized = 24 // additional information 24 to 27: an argument of 1, 2, 4 or 8 bytes follows
	lastSized  = 27
	indefinite = 31
	breakByte  = 0xff
)

const (
	// idleFrameBuffer is small because a broker holds one for each machine.
	idleFrameBuffer = 2 << 10
	// busyFrameBuffer is what a reader grows to while its reads come back full.
	busyFrameBuffer = 64 << 10
)

// FrameReader cuts a sequence of CBOR items into frames. Frames have no length prefix, so it walks their heads, and
// refuses a frame from the lengths that it declares, before the bytes are buffered.
type FrameReader struct {
	source io.Reader
	limit  func() int

	buf      []byte
	start    int // where the current frame begins
	pos      int // how far it has been walked
	elements int
	crowded  bool // the last read filled the buffer
}

// NewFrameReader reads from source. It asks limit for the largest size as bytes arrive, so a change holds at once.
func NewFrameReader(source io.Reader, limit func() int) *FrameReader {
	return &FrameReader{source: source, limit: limit}
}

// Next blocks for the next frame, which is valid until the following call.
func (r *FrameReader) Next() ([]byte, error) {
	r.start, r.elements = r.pos, 0
	if err := r.item(0); err != nil {
		return nil, err
	}
	return r.buf[r.start:r.pos], nil
}

func (r *FrameReader) item(depth int) error {
	r.elements++
	if r.elements > maxFrameElements {
		return fmt.Errorf("%w: more than %d elements", ErrMalformedFrame, maxFrameElements)
	}
	if depth > maxNesting {
		return fmt.Errorf("%w: nested deeper than %d", ErrMalformedFrame, maxNesting)
	}
	head, err := r.take(1)
	if err != nil {
		return err
	}
	major, info := head[0]>>5, head[0]&0x1f
	argument := uint64(info)
	switch {
	case depth == 0 && major != majorMap:
		return fmt.Errorf("%w: not a CBOR map", ErrMalformedFrame)
	case info == indefinite && major >= majorBytes && major <= majorMap:
		return r.itemsUntilBreak(depth + 1)
	case info > lastSized:
		return fmt.Errorf("%w: byte %#x starts no CBOR item", ErrMalformedFrame, head[0])
	case info >= firstSized:
		digits, err := r.take(1 << (info - firstSized))
		if err != nil {
			return err
		}
		argument = 0
		for _, digit := range digits {
			argument = argument<<8 | uint64(digit)
		}
	}
	switch major {
	case majorBytes, majorText:
		_, err = r.take(argument)
	case majorArray:
		err = r.items(argument, depth+1)
	case majorMap:
		err = r.items(2*min(argument, maxFrameElements), depth+1)
	case majorTag:
		err = r.item(depth + 1)
	}
	return err
}

func (r *FrameReader) items(count uint64, depth int) error {
	if count > maxFrameElements {
		return fmt.Errorf("%w: more than %d elements", ErrMalformedFrame, maxFrameElements)
	}
	for range count {
		if err := r.item(depth); err != nil {
			return err
		}
	}
	return nil
}

func (r *FrameReader) itemsUntilBreak(depth int) error {
	for {
		next, err := r.take(1)
		if err != nil || next[0] == breakByte {
			return err
		}
		r.pos--
		if err := r.item(depth); err != nil {
			return err
		}
	}
}

// take returns the next n bytes of the frame.
func (r *FrameReader) take(n uint64) ([]byte, error) {
	if room := r.limit() - (r.pos - r.start); room < 0 || n > uint64(room) {
		return nil, ErrFrameTooLarge
	}
	for uint64(len(r.buf)-r.pos) < n {
		if err := r.fill(); err != nil {
			return nil, err
		}
	}
	r.pos += int(n)
	return r.buf[r.pos-int(n) : r.pos], nil
}

// fill reads once. The buffer grows with the bytes that arrive, never with a declared length.
func (r *FrameReader) fill() error {
	held, size := r.buf[r.start:], max(cap(r.buf), idleFrameBuffer)
	switch {
	case len(held) == size || r.crowded && size < busyFrameBuffer:
		size *= 2
	case len(held) == 0 && size > busyFrameBuffer:
		size = idleFrameBuffer
	}
	if size != cap(r.buf) {
		r.buf = append(make([]byte, 0, size), held...)
	} else if r.start > 0 {
		r.buf = append(r.buf[:0], held...)
	}
	r.pos, r.start = r.pos-r.start, 0

	n, err := r.source.Read(r.buf[len(r.buf):size])
	r.buf = r.buf[:len(r.buf)+n]
	r.crowded = len(r.buf) == size
	if n > 0 {
		return nil
	}
	return err
}
