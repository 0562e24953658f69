package protocol

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"runtime"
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
	idleFrameBuffer = 1 << 10
	// busyFrameBuffer is what a reader grows to while its reads come back full.
	busyFrameBuffer = 64 << 10
	// firstPart is how many frames are worth a write of their own.
	firstPart = 32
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
	run      int  // frames since the source last ran dry
	crowded  bool // the last read filled the buffer
}

// NewFrameReader reads from source. It asks limit for the largest size as bytes arrive, so a change holds at once.
func NewFrameReader(source io.Reader, limit func() int) *FrameReader {
	return &FrameReader{source: source, limit: limit}
}

// Next blocks for the next frame, which is valid until the following call.
func (r *FrameReader) Next() ([]byte, error) {
	r.start, r.elements = r.pos, 0
	if r.pos == len(r.buf) {
		if err := r.fill(); err != nil {
			return nil, err
		}
	}
	r.pace()
	if size := plainSize(r.buf[r.pos:]); size > 0 && size <= r.limit() {
		r.pos += size
	} else if err := r.item(0); err != nil {
		return nil, err
	}
	return r.buf[r.start:r.pos], nil
}

// pace lets the writers send what a long run of frames has led to so far. Else calls travel as one batch from process to
// process, and only one processor works at a time. The parts double, so that a flood still gets large batches.
func (r *FrameReader) pace() {
	if parts := r.run / firstPart; r.run%firstPart == 0 && parts > 0 && parts&(parts+1) == 0 {
		runtime.Gosched()
	}
	r.run++
}

// plainSize returns the size of a whole frame of the usual form at the start of data: a small map, with at most one level of
// small maps in it, and lengths of up to 2 bytes. For all else it returns 0, and item must walk the frame.
func plainSize(data []byte) (size int) {
	const emptyMap = majorMap << 5
	if len(data) == 0 || data[0]-emptyMap >= firstSized {
		return 0
	}
	size = 1
	for outer, inner := 2*int(data[0]-emptyMap), 0; outer+inner > 0; {
		if size >= len(data) {
			return 0
		}
		major, argument := data[size]>>5, int(data[size]&0x1f)
		size++
		if inner--; inner < 0 {
			outer, inner = outer-1, 0
			if major == majorMap && argument < firstSized {
				inner = 2 * argument
				continue
			}
		}
		switch sized := major == majorBytes || major == majorText; {
		case argument > lastSized || major >= majorArray && major <= majorTag:
			return 0
		case !sized && argument >= firstSized:
			size += 1 << (argument - firstSized)
		case !sized:
		case argument < firstSized:
			size += argument
		case argument == firstSized && size < len(data):
			size += 1 + int(data[size])
		case argument == firstSized+1 && size+1 < len(data):
			size += 2 + int(binary.BigEndian.Uint16(data[size:]))
		default:
			return 0
		}
	}
	if size > len(data) {
		return 0
	}
	return size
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
	if !r.crowded {
		r.run = 0
	}

	n, err := r.source.Read(r.buf[len(r.buf):size])
	r.buf = r.buf[:len(r.buf)+n]
	r.crowded = len(r.buf) == size
	if n > 0 {
		return nil
	}
	return err
}
