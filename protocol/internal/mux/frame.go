package mux

import "encoding/binary"

// A frame starts with a version of 0, its kind, 2 bytes of flags, 4 of the stream's ID, and 4 of a length.
const headerSize = 12

type kind byte

const (
	kindData   kind = iota // as many bytes follow as the length says
	kindCredit             // the length is added to the stream's window
	kindPing               // the length is given back
	kindGoAway
)

type flags uint16

const (
	flagOpen flags = 1 << iota
	flagAccept
	flagEnd
	flagReset
)

const (
	// FirstWindow is what a stream may carry before its receiver has said anything.
	FirstWindow = 256 << 10
	// busyWindow is the least for a stream whose reader has kept up, since each credit costs both ends a system call.
	busyWindow = 2 * FirstWindow
	// backlog is how many streams may wait to be accepted. A released peer resets any more.
	backlog = 256
	// controlID is the client's first stream. A client's IDs are odd, and a server's even.
	controlID = 1
	// controlWindow costs no memory, since the first stream is read straight from the wire.
	controlWindow = 1 << 20
	// maxData bounds a frame, for which the first stream may have to wait. It holds a piece of 64 KiB with its framing.
	maxData = 65 << 10
	// maxNotes is several notes for every stream, so only a peer that never reads gets there.
	maxNotes = 2 << 20
)

type header struct {
	kind       kind
	flags      flags
	id, length uint32
}

func (h header) appendTo(out []byte) []byte {
	out = binary.BigEndian.AppendUint16(append(out, 0, byte(h.kind)), uint16(h.flags))
	return binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint32(out, h.id), h.length)
}

func parseHeader(b *[headerSize]byte) (h header, ok bool) {
	h = header{kind(b[1]), flags(binary.BigEndian.Uint16(b[2:])), binary.BigEndian.Uint32(b[4:]), binary.BigEndian.Uint32(b[8:])}
	return h, b[0] == 0 && h.kind <= kindGoAway
}
