package host

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"strconv"
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// Protect appends a checksum to a value. bbolt has none for its data pages, and a flipped bit must not pass for a
// different record.
func Protect(key, value []byte) []byte {
	return binary.BigEndian.AppendUint32(value[:len(value):len(value)], checksum(key, value))
}

// Unprotect returns the value that Protect was given. It shares memory with stored.
func Unprotect(key, stored []byte) ([]byte, error) {
	n := len(stored) - crc32.Size
	if n < 0 || binary.BigEndian.Uint32(stored[n:]) != checksum(key, stored[:n]) {
		return nil, fmt.Errorf("the record %.80q fails its checksum", key)
	}
	return stored[:n], nil
}

func checksum(key, value []byte) uint32 {
	return crc32.Update(crc32.Checksum(key, castagnoli), castagnoli, value)
}

// CheckFormat compares a store's format version, in decimal, with the newest that this program reads.
func CheckFormat(store string, version []byte, newest int) error {
	n, err := strconv.Atoi(string(version))
	switch {
	case err != nil || n < 1:
		return Damaged(store, errors.New("it has no format version"))
	case n > newest:
		return fmt.Errorf("%s was %w: it has format version %d, and this program reads up to %d; upgrade qmesh",
			store, ErrTooNew, n, newest)
	}
	return nil
}
