// Package backup writes and reads a broker's records in a form that does not depend on the kind of store.
//
// A file is the line "qmesh backup 1", the time of its taking in Unix seconds (8 bytes), each record as its key and
// its value after their lengths (4 bytes each), an empty key, and the SHA-256 of all before. Numbers are big-endian.
package backup

import (
	"bufio"
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/qmesh/qmesh/broker/internal/store"
)

const (
	magic    = "qmesh backup "
	heading  = magic + "1\n"
	maxField = 16 << 20
)

var errCut = errors.New("the backup is cut short or damaged")

// Write writes a consistent snapshot. One that fails has no checksum, and so is never taken for a whole one.
func Write(ctx context.Context, w io.Writer, s store.Store) error {
	sum := sha256.New()
	out := bufio.NewWriterSize(io.MultiWriter(w, sum), 32<<10) // it keeps its first error for Flush
	field := func(data []byte) error {
		_, err := out.Write(append(binary.BigEndian.AppendUint32(nil, uint32(len(data))), data...))
		return err
	}
	_, _ = out.Write(binary.BigEndian.AppendUint64([]byte(heading), uint64(time.Now().Unix())))
	err := s.Snapshot(ctx, func(entry store.Entry) error { return errors.Join(field([]byte(entry.Key)), field(entry.Value)) })
	if err != nil {
		return err
	}
	if err := errors.Join(field(nil), out.Flush()); err != nil {
		return err
	}
	_, err = w.Write(sum.Sum(nil))
	return err
}

// read passes each record to visit, and returns when the backup was taken. Only its success shows that they were sound.
func read(r io.Reader, visit func(store.Change) error) (time.Time, error) {
	sum, buffered := sha256.New(), bufio.NewReader(r)
	in := io.TeeReader(buffered, sum)
	start := make([]byte, len(heading)+8)
	switch n, err := io.ReadFull(in, start); {
	case !strings.HasPrefix(string(start[:n]), magic):
		return time.Time{}, errors.New("the file is not a backup from: qmesh admin backup")
	case err != nil:
		return time.Time{}, errCut
	case !strings.HasPrefix(string(start), heading):
		return time.Time{}, errors.New("the backup was written by a later release: upgrade qmesh")
	}
	for {
		key, err := readField(in)
		if err != nil {
			return time.Time{}, err
		}
		if len(key) == 0 {
			break
		}
		value, err := readField(in)
		if err == nil {
			err = visit(store.Change{Key: string(key), Value: value})
		}
		if err != nil {
			return time.Time{}, err
		}
	}
	if rest, err := io.ReadAll(io.LimitReader(buffered, sha256.Size+1)); err != nil || !bytes.Equal(rest, sum.Sum(nil)) {
		return time.Time{}, errCut
	}
	return time.Unix(int64(binary.BigEndian.Uint64(start[len(heading):])), 0), nil
}

func readField(in io.Reader) ([]byte, error) {
	var size uint32
	if err := binary.Read(in, binary.BigEndian, &size); err != nil || size > maxField {
		return nil, errCut
	}
	data := make([]byte, size)
	if _, err := io.ReadFull(in, data); err != nil {
		return nil, errCut
	}
	return data, nil
}

// Load reads a backup into an empty store, which is of no use after an error. It leaves out the records under a prefix.
func Load(ctx context.Context, r io.Reader, s store.Store, except string) (taken time.Time, err error) {
	batch := store.Batch{Store: s}
	explain := func(err error) error {
		if err != nil {
			return fmt.Errorf("%w, or the disk is full: %w", errCut, err)
		}
		return nil
	}
	taken, err = read(r, func(change store.Change) error {
		if strings.HasPrefix(change.Key, except) {
			return nil
		}
		return explain(batch.Add(ctx, change))
	})
	if err != nil {
		return taken, err
	}
	return taken, explain(batch.Flush(ctx))
}
