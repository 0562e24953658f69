package protocol

import (
	"bytes"

	"github.com/qmesh/qmesh/protocol/flat"
)

// appendMessage writes what the encoder would for m's tags.
func appendMessage(out []byte, m *Message) []byte {
	w := flat.Begin(out)
	w.Key(1).Number(m.ID)
	w.Key(2).Number(uint64(m.Action))
	appendTarget(&w, 3, m.Target)
	appendTarget(&w, 4, m.From)
	w.Key(5).String(m.Type)
	w.Bytes(6, m.Payload)
	w.Text(7, m.Error)
	w.Text(8, m.Role)
	w.Uint(9, uint64(m.Signal))
	w.Text(10, string(m.Code))
	w.Text(11, m.Hint)
	w.Bool(12, m.Undelivered)
	w.Uint(13, m.Body)
	w.Bool(14, m.Enveloped)
	w.Text(15, m.Peer)
	w.Bool(16, m.MayIdle)
	w.Text(17, m.RequestID)
	w.Bool(18, m.Handshake)
	w.Text(19, m.Site)
	return w.Out
}

func appendTarget(outer *flat.Writer, key byte, t Target) {
	if t == (Target{}) {
		return
	}
	w := flat.Begin(outer.Key(key).Out)
	w.Text(1, t.Machine)
	w.Text(2, t.Device)
	w.Text(3, t.DeviceType)
	outer.Out = w.Out
}

// readMessage returns nil for a frame that needs the decoder.
func readMessage(frame []byte) *Message {
	r := flat.Open(frame)
	m := &Message{
		ID: r.Uint(1), Action: Action(r.Uint(2)), Target: readTarget(&r, 3), From: readTarget(&r, 4), Type: r.Text(5),
		Payload: bytes.Clone(r.Bytes(6)), Error: r.Text(7), Role: r.Text(8), Signal: Signal(r.Uint(9)), Code: Code(r.Text(10)),
		Hint: r.Text(11), Undelivered: r.Bool(12), Body: r.Uint(13), Enveloped: r.Bool(14), Peer: r.Text(15),
		MayIdle: r.Bool(16), RequestID: r.Text(17), Handshake: r.Bool(18), Site: r.Text(19),
	}
	if !r.Done() {
		return nil
	}
	return m
}

func readTarget(r *flat.Reader, key byte) Target {
	defer r.Leave(r.Enter(key))
	return Target{Machine: r.Text(1), Device: r.Text(2), DeviceType: r.Text(3)}
}
