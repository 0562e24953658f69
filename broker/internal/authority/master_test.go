package authority_test

import (
	"bytes"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/qmesh/qmesh/broker/internal/authority"
	"github.com/qmesh/qmesh/broker/internal/store"
)

func TestOnlyItsOwnMasterKeyOpensAStore(t *testing.T) {
	t.Parallel()
	ctx, file, path := t.Context(), filepath.Join(t.TempDir(), "broker.db"), filepath.Join(t.TempDir(), "master.key")
	bolt, err := store.OpenBolt(file)
	must(t, err)
	defer func() { must(t, bolt.Close()) }()
	seed := func(mayMake bool) ([32]byte, error) {
		s, _, err := authority.Unlock(ctx, bolt, path, mayMake)
		if err != nil {
			return [32]byte{}, err
		}
		key, _, err := authority.Seed(ctx, s, "test")
		return key, err
	}
	if _, err := seed(false); !errors.Is(err, fs.ErrNotExist) {
		t.Fatalf("a configured file that is missing: got %v", err)
	}
	first, err := seed(true)
	must(t, err)
	saved, err := os.ReadFile(path)
	must(t, err)
	info, err := os.Stat(path)
	must(t, err)
	before, err := os.ReadFile(file)
	must(t, err)
	if info.Mode().Perm() != 0o600 || first == [32]byte{} || bytes.Contains(before, first[:]) {
		t.Fatalf("the file's mode is %v, or the seed is zero or stored in plain", info.Mode())
	}

	key := strings.TrimSpace(string(saved))
	utf16 := "\xff\xfe" + strings.Join(strings.Split(key+"\r\n", ""), "\x00") + "\x00"
	for _, text := range []string{key, strings.TrimRight(key, "="), "\ufeff" + key + "\r\n", utf16} {
		must(t, os.WriteFile(path, []byte(text), 0o600))
		if again, err := seed(true); err != nil || again != first {
			t.Errorf("saved as %q: got another seed, or %v", text, err)
		}
	}
	refused := func(words string) {
		t.Helper()
		if _, err := seed(true); !errors.Is(err, store.ErrWrongKey) || !strings.Contains(err.Error(), path+" "+words) {
			t.Errorf("got %v, want %q", err, words)
		}
	}
	for _, text := range []string{"", key[:40], "AAAA" + key, "not base64!", "\xff\xfe\x00"} {
		must(t, os.WriteFile(path, []byte(text), 0o600))
		refused("must hold 32 bytes")
	}
	must(t, os.WriteFile(path, []byte(strings.Repeat("A", 43)), 0o600))
	refused("holds another key")
	must(t, os.Remove(path))
	refused("is missing")
	after, err := os.ReadFile(file)
	must(t, err)
	if _, err := os.Stat(path); err == nil || !bytes.Equal(before, after) {
		t.Error("a refused start made a key, or changed the store")
	}
}
