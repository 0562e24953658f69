package envelope

import (
	"bytes"
	"fmt"
	"io"
	"reflect"
	"testing"

	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/http1"
)

type sink struct{ bytes.Buffer }

func (*sink) Close() error { return nil }

type recording struct{ *bytes.Reader }

func (recording) Close() {}

// onePiece is a body's stream.
type onePiece struct {
	piece   []byte
	trailer http1.Header
}

func (s *onePiece) Next() (piece []byte, err error) {
	if piece, s.piece = s.piece, nil; len(piece) == 0 {
		return nil, io.EOF
	}
	return piece, nil
}

func (s *onePiece) Trailer() http1.Header { return s.trailer }
func (s *onePiece) Close()                {}

func pack(t testing.TB, head *Head, content http1.Content, limit int) (payload, stream []byte) {
	packed, out := Pack(head, content, limit, bare{}), new(sink)
	if len(packed.Payload) > limit {
		t.Fatalf("the payload has %d bytes, and the limit is %d", len(packed.Payload), limit)
	}
	if packed.NeedsStream() {
		if err := packed.Send(out, nil); err != nil {
			t.Fatal(err)
		}
	}
	return packed.Payload, out.Bytes()
}

func unpack(payload, stream []byte) (head Head, body []byte, trailer http1.Header, err error) {
	var source Source
	if len(stream) > 0 {
		source = recording{bytes.NewReader(stream)}
	}
	head, content, err := Unpack(payload, source, bare{})
	if err == nil {
		body, err = content.ReadAll(1 << 30)
	}
	if content.Stream != nil {
		trailer = content.Stream.Trailer()
	}
	return head, body, trailer, err
}

// FuzzRoundTrip also cuts the stream, which must never pass for a whole message.
func FuzzRoundTrip(f *testing.F) {
	f.Add([]byte("/\xff"), []byte("small"), uint32(0), uint16(2000), uint32(0))
	f.Add([]byte("/"), []byte("small"), uint32(0), uint16(4), uint32(9))
	f.Add([]byte("/"), []byte(""), uint32(200<<10), uint16(2000), uint32(2*protocol.MaxInline+6))
	f.Add([]byte("/"), make([]byte, protocol.MaxInline), uint32(1), uint16(2000), uint32(3))
	f.Fuzz(func(t *testing.T, path, data []byte, streamed uint32, limit uint16, cut uint32) {
		head := &Head{Method: "PUT", Path: append([]byte("/"), path[:min(len(path), protocol.MaxHeadSize)]...), Header: http1.Header("b: 1\r\nA: 2\r\n")}
		content := http1.Content{Data: data[:min(len(data), protocol.MaxInline)]}
		rest, wantTrailer := bytes.Repeat([]byte("abc"), int(streamed%(100<<10))), ""
		if streamed > 0 {
			wantTrailer = "Sum: 1\r\n"
			content.Stream = &onePiece{rest, http1.Header(wantTrailer)}
		}
		payload, stream := pack(t, head, content, int(limit))
		got, body, trailer, err := unpack(payload, stream)
		if err != nil || !reflect.DeepEqual(&got, head) || string(body) != string(content.Data)+string(rest) || string(trailer) != wantTrailer {
			t.Fatalf("got %+v with %d bytes and %q, error %v", got, len(body), trailer, err)
		}
		if len(stream) > 0 {
			if _, _, _, err := unpack(payload, stream[:int(cut)%len(stream)]); err == nil {
				t.Fatal("a cut message passed for a whole one")
			}
		}
	})
}

// FuzzUnpack stands for a machine that sends whatever it likes.
func FuzzUnpack(f *testing.F) {
	for _, fields := range []string{"A: b\r\n", "Qmesh-From: bank\r\nTransfer-Encoding: chunked\r\n", "no colon\r\n", "A: b\r\n\r\n"} {
		payload, stream := pack(f, &Head{Header: http1.Header(fields)}, http1.Content{Stream: &onePiece{piece: []byte("hi")}}, 2000)
		f.Add(payload, stream)
		last := new(sink)
		if err := (Packed{cipher: bare{}}).writeSegment(last, true, []byte(fields), nil); err != nil {
			f.Fatal(err)
		}
		f.Add(appendSegment(nil, false, protocol.Marshal(&Head{}), nil), last.Bytes())
	}
	f.Add([]byte{}, []byte{0xff, 0xff, 0xff, 0xff})
	f.Add([]byte{1, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 1}, []byte{})
	f.Fuzz(func(t *testing.T, payload, stream []byte) {
		head, _, trailer, err := unpack(payload, stream)
		if err != nil {
			return
		}
		for _, fields := range []http1.Header{head.Header, trailer} {
			if fields.Check() != nil || !bytes.Equal(fields, fields.EndToEnd()) {
				t.Fatalf("%q is not well-formed and end-to-end", fields)
			}
		}
	})
}

// bare leaves segments as they are, so that a test can reach the parser behind the seal.
type bare struct{}

func (bare) Seal(buf []byte, _ int) []byte       { return buf }
func (bare) Open(segment []byte) ([]byte, error) { return segment, nil }

// Sidecars of every release must read these bytes.
func TestTheFormIsTheReleasedOne(t *testing.T) {
	head := &Head{Method: "POST", Path: []byte("/7"), Status: 200, Reason: []byte("OK"), Header: []byte("A: b\r\n"), Upgrade: []byte("c"), App: "till"}
	payload, stream := pack(t, head, http1.Content{Stream: &onePiece{[]byte("label"), []byte("D: e\r\n")}}, protocol.MaxInline)
	const want = "0023a70164504f535402422f370318c804424f4b0546413a20620d0a064163076474696c6c 0000000700006c6162656c000000080106443a20650d0a"
	if got := fmt.Sprintf("%x %x", payload, stream); got != want {
		t.Errorf("got %s", got)
	}
}
