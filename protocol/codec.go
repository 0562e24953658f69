package protocol

import (
	"bytes"
	"errors"
	"fmt"

	"github.com/fxamacker/cbor/v2"
)

var (
	encoder = must(cbor.EncOptions{Time: cbor.TimeUnix}.UserBufferEncMode())
	decoder = must(cbor.DecOptions{
		DupMapKey:        cbor.DupMapKeyEnforcedAPF,
		MaxNestedLevels:  maxNesting,
		MaxArrayElements: MaxElements,
		MaxMapPairs:      MaxElements,
	}.DecMode())
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// Marshal encodes a payload. It panics on a type that CBOR cannot hold, which no input can cause.
func Marshal[T any](value T) []byte {
	return must(encoder.Marshal(value))
}

// MarshalTo is Marshal for the end of a buffer.
func MarshalTo[T any](buf *bytes.Buffer, value T) {
	if err := encoder.MarshalToBuffer(value, buf); err != nil {
		panic(err)
	}
}

// Unmarshal decodes a payload within the limits on nesting and element counts. Its error is InvalidRequest.
func Unmarshal[T any](data []byte) (T, error) {
	var value T
	if err := decoder.Unmarshal(data, &value); err != nil {
		return value, Errorf(InvalidRequest, "malformed payload: %v", err)
	}
	return value, nil
}

// Encode appends m to buf as a frame of the given ALPN.
func Encode(buf *bytes.Buffer, m *Message, alpn string) error {
	if alpn != ALPNQconn {
		buf.Write(appendMessage(buf.AvailableBuffer(), m))
		return nil
	}
	return encoder.MarshalToBuffer(&qconnMessage{
		ID: m.ID, Action: m.Action, Target: m.Target, From: m.From, Type: m.Type, Payload: m.Payload,
		Error: qconnText(m.Code, m.Error), Role: m.Role,
	}, buf)
}

// Decode reads one whole frame of the given ALPN. The result shares no memory with frame.
func Decode(frame []byte, alpn string) (*Message, error) {
	m := new(Message)
	if err := DecodeInto(m, frame, alpn); err != nil {
		return nil, err
	}
	m.Payload = bytes.Clone(m.Payload)
	return m, nil
}

// DecodeInto is Decode for one who only passes the payload on, which may share memory with frame. It sets every field of m.
func DecodeInto(m *Message, frame []byte, alpn string) error {
	if len(frame) == 0 || frame[0]>>5 != majorMap {
		return errors.New("a frame must be a CBOR map")
	}
	if alpn != ALPNQconn {
		if readMessage(m, frame) {
			return nil
		}
		*m = Message{}
		if err := decoder.Unmarshal(frame, m); err != nil {
			return fmt.Errorf("decoding a frame: %w", err)
		}
		return nil
	}
	var q qconnMessage
	if err := decoder.Unmarshal(frame, &q); err != nil {
		return fmt.Errorf("decoding a frame: %w", err)
	}
	*m = Message{ID: q.ID, Action: q.Action, Target: q.Target, From: q.From, Type: q.Type, Payload: q.Payload, Error: q.Error, Role: q.Role}
	return nil
}
