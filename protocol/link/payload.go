package link

import (
	"encoding/binary"
	"fmt"
	"io"

	"github.com/qmesh/qmesh/protocol"
)

// WritePiece sends data after its length in 4 bytes, which lets the reader tell a whole piece from a cut one.
func (w *BodyWriter) WritePiece(data []byte) error {
	_, err := w.Write(append(binary.BigEndian.AppendUint32(nil, uint32(len(data))), data...))
	return err
}

// ReadPiece receives what WritePiece sent, up to limit bytes.
func (r *BodyReader) ReadPiece(limit int) ([]byte, error) {
	var length [4]byte
	if _, err := io.ReadFull(r, length[:]); err != nil {
		return nil, fmt.Errorf("%w: %v", io.ErrUnexpectedEOF, err) //nolint:errorlint // a cut body must not match io.EOF
	}
	size := int64(binary.BigEndian.Uint32(length[:]))
	if size > int64(limit) {
		return nil, protocol.Errorf(protocol.TooLarge, "the payload is larger than %v", protocol.Size(limit))
	}
	data, err := io.ReadAll(io.LimitReader(r, size))
	if err == nil && int64(len(data)) < size {
		err = io.ErrUnexpectedEOF
	}
	return data, err
}

// SendSystem sends a system message or its reply. A payload of more than inline bytes travels as one piece on a
// stream, and then SendSystem blocks until that is written.
func (c *Conn) SendSystem(m *protocol.Message, inline int) error {
	if len(m.Payload) <= inline || c.IsQconn() {
		return c.Send(m)
	}
	head := *m
	head.Payload = nil
	body, err := c.SendWithBody(&head)
	if err != nil {
		return err
	}
	defer body.Abort()
	if err := body.WritePiece(m.Payload); err != nil {
		return err
	}
	return body.Close()
}

// SystemPayload returns the payload that SendSystem sent, and closes the body if there is one.
func SystemPayload(m *protocol.Message, body *BodyReader, limit int) ([]byte, error) {
	if body == nil {
		return m.Payload, nil
	}
	defer body.Close()
	return body.ReadPiece(limit)
}
