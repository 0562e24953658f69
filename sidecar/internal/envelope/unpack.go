package envelope

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"

	"github.com/qmesh/qmesh/protocol/http1"
)

// Source is the stream of a call.
type Source interface {
	io.Reader
	Close()
}

// Unpack opens a message, given its frame's payload and its stream, which may be nil. Headers and trailers come back
// well-formed and end-to-end, whatever the sender put in.
func Unpack(payload []byte, source Source, cipher Cipher) (Head, http1.Content, error) {
	var rest *reader
	if source != nil {
		rest = &reader{source: source, cipher: cipher}
	}
	var err error
	if len(payload) == 0 && rest != nil {
		payload, err = rest.segment()
		payload = bytes.Clone(payload)
	} else {
		payload, err = cipher.Open(payload)
	}
	if err != nil {
		return Head{}, http1.Content{}, err
	}
	last, meta, data, err := parseSegment(payload)
	if err != nil || !last && rest == nil {
		return Head{}, http1.Content{}, errMalformed
	}
	head, err := readHead(meta)
	if err != nil || head.Header.Check() != nil {
		return Head{}, http1.Content{}, errMalformed
	}
	head.Header = head.Header.EndToEnd()
	switch {
	case !last:
		return head, http1.Content{Data: data, Stream: rest}, nil
	case rest != nil:
		rest.finish()
	}
	return head, http1.Content{Data: data}, nil
}

// reader is the http1.Stream of the segments after the first. Between two of them it holds no buffer.
type reader struct {
	source  Source
	cipher  Cipher
	buf     *[pooledSize]byte
	length  [lengthSize]byte
	trailer http1.Header
	err     error
}

func (r *reader) Next() ([]byte, error) {
	for r.err == nil {
		var segment, meta, data []byte
		var last bool
		if segment, r.err = r.segment(); r.err == nil {
			last, meta, data, r.err = parseSegment(segment)
		}
		switch {
		case r.err != nil:
		case last && (len(data) > 0 || http1.Header(meta).Check() != nil):
			r.err = errMalformed
		case last:
			r.trailer, r.err = http1.Header(meta).EndToEnd(), io.EOF
			r.finish()
		case len(data) > 0:
			return data, nil
		}
	}
	r.release()
	return nil, r.err
}

func (r *reader) segment() ([]byte, error) {
	r.release()
	if _, err := io.ReadFull(r.source, r.length[:]); err != nil {
		return nil, cut(err)
	}
	var segment []byte
	switch size := binary.BigEndian.Uint32(r.length[:]); {
	case size > maxSegment:
		return nil, errMalformed
	case size > pooledSize:
		segment = make([]byte, size)
	default:
		r.buf = buffers.Get().(*[pooledSize]byte)
		segment = r.buf[:size]
	}
	if _, err := io.ReadFull(r.source, segment); err != nil {
		return nil, cut(err)
	}
	return r.cipher.Open(segment)
}

// finish reads the stream's own end, which follows the last segment. Closing sooner would look like an abort.
func (r *reader) finish() {
	r.release()
	_, _ = r.source.Read(r.length[:])
}

func (r *reader) release() {
	if r.buf != nil {
		buffers.Put(r.buf)
		r.buf = nil
	}
}

func (r *reader) Trailer() http1.Header { return r.trailer }

func (r *reader) Close() { r.source.Close() }

func cut(err error) error {
	if errors.Is(err, io.EOF) {
		return io.ErrUnexpectedEOF
	}
	return err
}
