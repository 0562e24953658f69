package vault

import (
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/keyring"
)

func hashesOf(s *meshtest.Socket) (hashes []string) {
	s.T.Helper()
	for list := page(s, ""); len(list.Changes) > 0; list = page(s, "after="+list.Cursor) {
		for _, change := range list.Changes {
			hashes = append(hashes, change.Hash)
		}
	}
	return hashes
}

// Each step meets a sync that is under way, as far as the timing allows. The result must not depend on that.
func TestALogOfManyBatchesArrivesWhole(t *testing.T) {
	t.Parallel()
	mesh := meshtest.New(t)
	till, early := mesh.Join("till", nil), mesh.Join("early", nil)
	fill(t, till.Socket, keyring.MaxBatch+1)
	for range 3 { // their size cuts a batch short
		add(till.Socket, "scans", strings.Repeat("x", protocol.MaxPayload))
	}
	send(till.Socket)
	old := backup(mesh)
	fill(t, till.Socket, keyring.MaxBatch+1)
	send(till.Socket)
	all := hashesOf(till.Socket)
	meshtest.Equal(t, "the author's changes", len(all), 2*keyring.MaxBatch+5)
	begin := func(m *meshtest.Machine) {
		add(m.Socket, "day&deps="+strings.Repeat("0", 64), "its own, which waits") // it follows the log, with no wait for the sync
		meshtest.Until(t, "the sync begins", func() bool { has := copyOf(m.Socket); return has.Changes+has.Waiting > 1 })
	}
	hasAll := func(m *meshtest.Machine) {
		t.Helper()
		meshtest.Until(t, m.Config.Name+" has them all", func() bool { return copyOf(m.Socket).Changes >= len(all) })
		meshtest.Equal(t, m.Config.Name+" has each once, in the author's order", slices.Equal(hashesOf(m.Socket), all), true)
	}

	begin(early)
	stop(mesh, early, till)
	late := mesh.Join("late", nil)
	begin(late)
	start(early) // only it can wrap the key for the late one
	hasAll(early)
	hasAll(late)

	stop(mesh, late)
	restore(mesh, old)
	meshtest.Until(t, "a reader mends the broker", func() bool { return stored(mesh.Socket).Changes == uint64(len(all)) })
	last := mesh.Join("last", nil)
	begin(last)
	hasAll(last)

	overtaken := mesh.Join("overtaken", nil)
	begin(overtaken)
	meshtest.Until(t, "it has the key", func() bool { return copyOf(overtaken.Socket).Changes > 0 })
	mesh.Do(http.MethodDelete, "/v1/admin/logs/sales", "").OK()
	meshtest.Until(t, "the removed changes go", func() bool {
		removed := slices.ContainsFunc(hashesOf(overtaken.Socket), func(hash string) bool { return slices.Contains(all, hash) })
		has := copyOf(overtaken.Socket)
		return !removed && has.Waiting == 0 && has.Behind == 0
	})
}
