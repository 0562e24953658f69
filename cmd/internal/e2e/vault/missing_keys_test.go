package vault

import (
	"net/http"
	"strings"
	"testing"

	"github.com/qmesh/qmesh/cmd/internal/meshtest"
)

// readPastAnAuthor has an author leave before the reader joins, so that nobody can wrap its key for that one.
func readPastAnAuthor(t testing.TB, changes int) {
	t.Helper()
	mesh := meshtest.New(t)
	author := mesh.Join("kiosk", nil)
	fill(t, author.Socket, changes)
	for unsent := changes; unsent > 0; {
		before := unsent
		meshtest.Until(t, "the backlog shrinks", func() bool { unsent = copyOf(author.Socket).Unsent; return unsent < before })
	}
	stop(mesh, author)
	till, office := mesh.Join("till", nil), mesh.Join("office", nil)
	add(till.Socket, "own", "tea")
	page(office.Socket, "")
	for has := 0; has < changes+1; {
		before := has
		meshtest.Until(t, "the sync goes on", func() bool { log := copyOf(office.Socket); has = log.Changes + log.Waiting; return has > before })
	}
	reads(office.Socket, "tea")

	meshtest.Contains(t, office.Do(http.MethodGet, "/v1/logs", "").OK().Body, `"missing_keys":{"authors":["kiosk"]}`)
	meshtest.Contains(t, office.CLI("log", "list").Stdout, "kiosk")
	meshtest.Contains(t, office.CLI("log", "read", "sales").Stderr, "kiosk")
	meshtest.Contains(t, office.CLI("doctor").Stdout, "kiosk")

	start(author)
	for waiting := changes; waiting > 0; {
		before := waiting
		meshtest.Until(t, "its changes are admitted", func() bool { waiting = copyOf(office.Socket).Waiting; return waiting < before })
	}
	meshtest.Equal(t, "the changes", copyOf(office.Socket).Changes, changes+1)
	meshtest.Equal(t, "it is still named", strings.Contains(office.CLI("log", "list").Stdout, "kiosk"), false)
}

func TestAReaderGoesOnWithoutAnAuthorsKeyAndNamesIt(t *testing.T) {
	t.Parallel()
	readPastAnAuthor(t, 10)
}

// No number of such changes stops a reader. It takes this many to show that, which is too slow for a test.
func BenchmarkAReaderGoesOnPastManyChangesWithoutKeys(b *testing.B) { readPastAnAuthor(b, 70_000) }

func TestAMachineThatOnlyWritesALogListsNoError(t *testing.T) {
	t.Parallel()
	mesh := meshtest.New(t, withRoles)
	till := mesh.Join("till", []string{"writer"})
	send(till.Socket, "tea")
	meshtest.Equal(t, "there is an error", copyOf(till.Socket).Error != nil, false)
	meshtest.Contains(t, till.Do(http.MethodGet, "/v1/logs", "").OK().Body, `"write_only":true`)
	meshtest.Equal(t, "the row", strings.Fields(till.CLI("log", "list").Stdout)[5:], []string{"sales", "1", "0", "0", "-"})
	meshtest.Contains(t, till.CLI("log", "read", "sales").Stderr, "only its own")

	setRoles(mesh, till, "other")
	meshtest.Until(t, "having no right at all is an error", func() bool { return copyOf(till.Socket).Error != nil })
}
