package protocol

import (
	"bytes"
	"reflect"
	"testing"

	"pgregory.net/rapid"
)

func FuzzFlatReaderAgreesWithTheDecoder(f *testing.F) {
	f.Add(Marshal(Message{ID: 1 << 40, Action: ActionRequest, Target: Target{Machine: "a", Device: "b"}, Type: "c", Payload: []byte{1}, Enveloped: true}))
	for _, odd := range []string{"\xa2\x01\x01\x01\x02", "\xa1\x05\x61\xff", "\xa1\x03\xa2\x01\x61a\x05\x60", "\xa1\x0c\xf4", "\xa1\x0c", "\xa1\x06\x5b\xff"} {
		f.Add([]byte(odd))
	}
	f.Fuzz(func(t *testing.T, frame []byte) {
		if quick := readQuickly(frame); quick != nil {
			if full, err := Unmarshal[Message](frame); err != nil || !bytes.Equal(Marshal(full), Marshal(quick)) {
				t.Fatalf("%x: read as %+v, and decoded as %+v with error %v", frame, quick, full, err)
			}
		}
	})
}

// The messages are drawn by reflection, so a field that the flat codec lacks fails this.
func TestFlatCodecCoversEveryField(t *testing.T) {
	t.Parallel()
	for seed := range 500 {
		m := rapid.Make[Message]().Example(seed)
		m.Action, m.ID, m.Body, m.Signal = m.Action&3, m.ID>>1, m.Body>>1, m.Signal>>1
		if len(m.Payload) == 0 {
			m.Payload = nil
		}
		frame := appendMessage(nil, &m)
		if !bytes.Equal(frame, Marshal(m)) || !reflect.DeepEqual(readQuickly(frame), &m) {
			t.Fatalf("%+v: written as %x, encoded as %x, read as %+v", m, frame, Marshal(m), readQuickly(frame))
		}
	}
}

// readQuickly reads into a message that has been used, and returns nil for a frame that needs the decoder.
func readQuickly(frame []byte) *Message {
	used := Target{Machine: "m", Device: "d", DeviceType: "t"}
	m := &Message{ID: 1, Target: used, From: used, Type: "t", Payload: []byte{1}, Error: "e", Role: "r", Peer: "p", Site: "s", Body: 1, Handshake: true}
	if !readMessage(m, frame) {
		return nil
	}
	return m
}
