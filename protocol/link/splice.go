package link

import (
	"encoding/binary"
	"errors"
	"io"

	"github.com/qmesh/qmesh/protocol/internal/rawio"
)

// Splice copies a body from one link to another and releases both ends. It calls progress before and after each
// write, with the number of bytes that are being written and then with 0.
//
// Every body is a series of pieces, each after its length. Between two of them it may be idle, and holds no buffer.
func Splice(to *BodyWriter, from *BodyReader, progress func(writing int)) error {
	var buf rawio.Buffer
	defer buf.Release()
	defer from.Close()
	defer to.Abort()
	var length [4]byte
	for left := int64(0); ; {
		held := 0
		if left == 0 {
			buf.Release()
			if _, err := io.ReadFull(from, length[:]); errors.Is(err, io.EOF) {
				return to.Close()
			} else if err != nil {
				return err
			}
			held, left = copy(buf.Room(rawio.Large), length[:]), int64(binary.BigEndian.Uint32(length[:]))
		}
		room, n, err := buf.Room(int64(held)+left), 0, error(nil)
		if left > 0 {
			n, err = from.Read(room[held:])
		}
		left -= int64(n)
		if err != nil && (left > 0 || !errors.Is(err, io.EOF)) {
			return err
		}
		progress(held + n)
		if _, err := to.Write(room[:held+n]); err != nil {
			return err
		}
		progress(0)
	}
}
