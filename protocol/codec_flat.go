package protocol

import (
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

// readMessage reports false for a frame that needs the decoder. The payload shares memory with frame.
func readMessage(m *Message, frame []byte) bool {
	r := flat.Open(frame)
	m.ID, m.Action, m.Target, m.From, m.Type = r.Uint(1), Action(r.Uint(2)), readTarget(&r, 3), readTarget(&r, 4), r.Text(5)
	m.Payload, m.Error, m.Role, m.Signal, m.Code = r.Bytes(6), r.Text(7), r.Text(8), Signal(r.Uint(9)), Code(r.Text(10))
	m.Hint, m.Undelivered, m.Body, m.Enveloped, m.Peer = r.Text(11), r.Bool(12), r.Uint(13), r.Bool(14), r.Text(15)
	m.MayIdle, m.RequestID, m.Handshake, m.Site = r.Bool(16), r.Text(17), r.Bool(18), r.Text(19)
	return r.Done()
}

func readTarget(r *flat.Reader, key byte) Target {
	outer := r.Enter(key)
	target := Target{Machine: r.Text(1), Device: r.Text(2), DeviceType: r.Text(3)}
	r.Leave(outer)
	return target
}
