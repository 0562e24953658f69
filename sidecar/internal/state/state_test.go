package state_test

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/qmesh/qmesh/protocol/host"
	"github.com/qmesh/qmesh/sidecar/internal/state"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Most of a page is slack, so the damage goes to its start, where the lengths and offsets are.
func TestDamageToAnyPageIsRefusedOrHarmless(t *testing.T) {
	t.Parallel()
	const records = 40
	folder, value := t.TempDir(), strings.Repeat("x", 300)
	file, err := state.Open(filepath.Join(folder, "good"))
	must(t, err)
	for i := range records {
		must(t, state.Put(file, fmt.Sprint("device/", i), value))
	}
	must(t, state.Put(file, "gone", value))
	must(t, errors.Join(file.Delete("gone"), file.Delete("gone"), state.Put(file, "device/0", value), file.Close()))
	file, err = state.Open(filepath.Join(folder, "good"))
	must(t, err)
	must(t, file.Close())
	good, err := os.ReadFile(filepath.Join(folder, "good"))
	must(t, err)

	random, page := rand.New(rand.NewPCG(1, 0)), os.Getpagesize()
	for round := range 500 {
		at, path, damaged := (2+random.IntN(len(good)/page-2))*page+random.IntN(64), filepath.Join(folder, fmt.Sprint(round)), bytes.Clone(good)
		if id := 2 + round; id < len(good)/page {
			at = id*page + 24 // a branch's first child, which becomes the branch itself
			damaged[at] = byte(id)
		} else {
			damaged[at] ^= 1 << random.IntN(8)
		}
		must(t, os.WriteFile(path, damaged, 0o600))
		if file, err = state.Open(path); err == nil {
			if list, err := state.List[string](file, "device/"); err != nil || len(list) != records {
				t.Errorf("byte %d of page %d: the file opens with %d records, and error %v", at%page, at/page, len(list), err)
			}
			must(t, file.Close())
		} else if after, _ := os.ReadFile(path); !errors.Is(err, host.ErrDamaged) || !bytes.Equal(after, damaged) {
			t.Errorf("byte %d of page %d: the file was changed, or the error is another: %v", at%page, at/page, err)
		}
		must(t, os.Remove(path))
	}
}
