package seal

import (
	"crypto/cipher"
	"encoding/binary"
	"errors"
	"fmt"
)

const (
	tagSize   = 16
	labelSize = idSize + 8
	// Overhead is the most that Seal adds to a segment.
	Overhead = tagSize + labelSize
	// segmentsPerKey bounds the use of one key by a stream, which may last for ever.
	segmentsPerKey = 1 << 20
)

// The reasons for refusing a segment.
var (
	// ErrUnknownKeys is no attack: the receiver has restarted, or dropped the keys. The sender must shake hands again.
	ErrUnknownKeys = errors.New("the call is sealed with keys that this machine does not have")
	ErrReplayed    = errors.New("the call is a replay")
	ErrBroken      = errors.New("the seal does not verify")
)

// Binding is what the broker sees of a call, beside the two machines, and must not be able to change.
type Binding struct {
	Device, Message, Role, RequestID string
}

// Call is the two directions of one call.
type Call struct {
	Request, Answer Cipher

	keys    *keys // on the receiving side, nil until the request's first segment is open
	witness *witness
	number  uint64
	bound   []byte
	room    [128]byte // for bound, with names of the usual length

	// For the receiving side.
	responder *Responder
	self      string
	peer      Peer
}

// Cipher seals or opens the segments of one direction, in order. One goroutine at a time may use it.
//
// The first segment is under the handshake's key for that direction, with the call's number as nonce and the binding
// as additional data; a request's is followed by the keys' ID and that number. Each later one is under a key derived
// for this call and direction, with its position as nonce.
type Cipher struct {
	call      *Call
	direction direction
	position  uint64
	stream    cipher.AEAD
	nonce     [12]byte
	refusal   error
}

func newCall(sender, receiver string, b Binding) *Call {
	c := new(Call)
	c.Request, c.Answer = Cipher{call: c, direction: request}, Cipher{call: c, direction: answer}
	fields := [...]string{sender, receiver, b.Device, b.Message, b.Role, b.RequestID}
	c.bound = c.room[:0]
	for _, field := range fields {
		c.bound = append(binary.AppendUvarint(c.bound, uint64(len(field))), field...)
	}
	return c
}

// Opened reports whether the request was found genuine, which an answer needs.
func (c *Call) Opened() bool { return c.keys != nil }

// Interrupted reports whether the machine was suspended, or its clock has jumped, since the call's keys were agreed.
// Nothing more can be sealed for it then.
func (c *Call) Interrupted() bool { return c.keys != nil && !c.keys.mayGoOn() }

// next returns the key and the additional data for the next segment, and sets the nonce.
func (c *Cipher) next(k *keys) (cipher.AEAD, []byte) {
	position := c.position
	c.position++
	if position == 0 {
		binary.BigEndian.PutUint64(c.nonce[4:], c.call.number)
		if c.direction == request {
			return k.request, c.call.bound
		}
		return k.answer, c.call.bound
	}
	if position%segmentsPerKey == 1 {
		c.stream = k.aead(fmt.Sprint("stream ", c.direction, " ", c.call.number, " ", position/segmentsPerKey))
	}
	binary.BigEndian.PutUint64(c.nonce[4:], position)
	return c.stream, nil
}

// Seal encrypts buf[start:] in place, and appends to it as append does. For a call that is Interrupted it puts zeros
// there instead, which the other end refuses.
func (c *Cipher) Seal(buf []byte, start int) []byte {
	if c.call.Interrupted() {
		return append(buf[:start], make([]byte, Overhead)...)
	}
	first := c.position == 0
	aead, bound := c.next(c.call.keys)
	buf = aead.Seal(buf[:start], c.nonce[:], buf[start:], bound)
	if first && c.direction == request {
		buf = binary.BigEndian.AppendUint64(append(buf, c.call.keys.id[:]...), c.call.number)
	}
	return buf
}

// Open decrypts a segment in place. After an error it opens nothing more, so no segment can be skipped.
func (c *Cipher) Open(segment []byte) (plain []byte, err error) {
	switch {
	case c.refusal != nil:
	case c.call.keys == nil:
		plain, c.refusal = c.call.responder.open(c.call, segment)
	default:
		plain, c.refusal = c.open(c.call.keys, segment)
	}
	return plain, c.refusal
}

func (c *Cipher) open(k *keys, segment []byte) ([]byte, error) {
	aead, bound := c.next(k)
	plain, err := aead.Open(segment[:0], c.nonce[:], segment, bound)
	if err != nil {
		return nil, ErrBroken
	}
	return plain, nil
}
