package authority

import (
	"context"
	"crypto/hkdf"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"strings"

	"github.com/qmesh/qmesh/broker/internal/store"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/host"
)

// KeyPrefix starts the records that hold the broker's keys.
const KeyPrefix = "keys/"

// checkKey is the first record under the master key, by which a wrong one shows before anything is written with it.
const checkKey = KeyPrefix + "check"

var errMalformed = errors.New("must hold 32 bytes in base64")

// MasterKey guards every other key of the broker.
type MasterKey [32]byte

// Derive returns the key for one purpose.
func (m MasterKey) Derive(purpose string) [32]byte {
	key, _ := hkdf.Key(sha256.New, m[:], nil, "qmesh "+purpose, len(m)) // the size is within its bounds
	return [32]byte(key)
}

// ReadMasterKey reads 32 bytes in base64.
func ReadMasterKey(path string) (MasterKey, error) {
	saved, err := host.ReadFile(path)
	if err != nil {
		return MasterKey{}, fmt.Errorf("master_key_file: %w", err)
	}
	text, _ := protocol.DecodeText(saved) // what is no text is no base64 either
	key, err := base64.RawStdEncoding.DecodeString(strings.TrimRight(strings.Join(protocol.TokenLines(string(text)), ""), "="))
	if err != nil || len(key) != len(MasterKey{}) {
		return MasterKey{}, fmt.Errorf("master_key_file: %s %w; for a new store, make them with: openssl rand -base64 32", path, errMalformed)
	}
	return MasterKey(key), nil
}

// Unlock returns the store with the broker's keys, and the records under the further prefixes, under the master key
// at path. With mayMake, a new store that finds no file gets one.
func Unlock(ctx context.Context, s store.Store, path string, mayMake bool, prefixes ...string) (store.Store, MasterKey, error) {
	check, err := s.Get(ctx, checkKey)
	if err != nil {
		return nil, MasterKey{}, err
	}
	master, err := ReadMasterKey(path)
	switch missing := errors.Is(err, fs.ErrNotExist); {
	case missing && check.Revision != 0:
		err = fmt.Errorf("%w: %s is missing; put back the file that was kept with the backup", store.ErrWrongKey, path)
	case missing && mayMake:
		master, err = makeMasterKey(path)
	case errors.Is(err, errMalformed):
		err = fmt.Errorf("%w: %w", store.ErrWrongKey, err)
	}
	if err != nil {
		return nil, master, err
	}
	s = store.Encrypt(s, master.Derive("store"), append(prefixes, KeyPrefix)...)
	if _, _, err = store.Ensure(ctx, s, checkKey, func() ([]byte, error) { return []byte{}, nil }); errors.Is(err, store.ErrWrongKey) {
		err = fmt.Errorf("%w: %s holds another key; master_key_file must be the one that the store was made with", store.ErrWrongKey, path)
	}
	return s, master, err
}

func makeMasterKey(path string) (key MasterKey, err error) {
	if err := Random(key[:]); err != nil {
		return key, err
	}
	draft, err := host.Draft(path)
	if err != nil {
		return key, err
	}
	defer os.Remove(draft)
	file, err := os.OpenFile(draft, os.O_WRONLY, 0)
	if err != nil {
		return key, err
	}
	_, err = fmt.Fprintln(file, base64.StdEncoding.EncodeToString(key[:]))
	if err := errors.Join(err, file.Sync(), file.Close()); err != nil {
		return key, err
	}
	if err := os.Link(draft, path); err != nil {
		return key, err
	}
	return key, host.SyncFolder(path)
}

// Random fills a key. Unlike rand.Read it returns a fault of the source, so that a first start can name it.
func Random(key []byte) error {
	if _, err := io.ReadFull(rand.Reader, key); err != nil {
		return fmt.Errorf("the random source failed: %w", err)
	}
	return nil
}

// Seed returns the random key of this name, which the first start makes, and whether this is that start.
func Seed(ctx context.Context, s store.Store, name string) (key [32]byte, first bool, err error) {
	value, first, err := store.Ensure(ctx, s, KeyPrefix+name, func() ([]byte, error) { return key[:], Random(key[:]) })
	copy(key[:], value)
	return key, first, err
}
