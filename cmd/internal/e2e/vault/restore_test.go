package vault

import (
	"net/http"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/qmesh/qmesh/broker"
	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol/keyring"
)

func backup(mesh *meshtest.Mesh) string {
	mesh.T.Helper()
	return mesh.Do(http.MethodGet, "/v1/admin/backup", "").OK().Body
}

func restore(mesh *meshtest.Mesh, backup string) {
	mesh.T.Helper()
	mesh.Stop()
	_, err := broker.Restore(mesh.T.Context(), mesh.Config, strings.NewReader(backup), true)
	meshtest.Must(mesh.T, err)
	mesh.Start()
}

func TestAReaderMendsARestoredLog(t *testing.T) {
	t.Parallel()
	mesh := meshtest.New(t, withRoles)
	till, office := mesh.Join("till", []string{"writer"}), mesh.Join("office", []string{"reader"})
	all := []string{"before"}
	send(till.Socket, all...)
	old := backup(mesh)
	for i := range 2 * keyring.MaxPush {
		all = append(all, strconv.Itoa(i))
	}
	send(till.Socket, all[1:]...)
	reads(office.Socket, all...)
	unknown := mesh.Join("unknown", []string{"writer"}) // to the backup
	send(unknown.Socket, "its own")
	reads(office.Socket, append(all, "its own")...)
	stop(mesh, till, unknown, office)

	restore(mesh, old)
	revoke(mesh.Socket, "till")
	start(office)
	late := mesh.Join("late", []string{"reader"})
	// Neither author builds on the other, so the one whose key is wrapped first is read first.
	var changes []localapi.Change
	meshtest.Until(t, "the machine reads them all", func() bool { changes = page(late.Socket, "").Changes; return len(changes) > len(all) })
	by := func(author string) []string {
		return payloads(slices.DeleteFunc(slices.Clone(changes), func(c localapi.Change) bool { return c.Author != author }))
	}
	meshtest.Equal(t, "the revoked author's", by("till"), all)
	meshtest.Equal(t, "the unknown author's", by("unknown"), []string{"its own"})
	reads(office.Socket, append(all, "its own")...)
}

func TestARestoredLogThatHasGrownAgainIsMended(t *testing.T) {
	t.Parallel()
	mesh := meshtest.New(t)
	till, office := mesh.Join("till", nil), mesh.Join("office", nil)
	old := backup(mesh)
	send(till.Socket, "lost")
	stop(mesh, till, office)
	restore(mesh, old)
	start(office)
	send(office.Socket, "one", "two")
	start(till)
	reads(till.Socket, "lost", "one", "two")
	reads(office.Socket, "one", "two", "lost")
}

func TestARemovedChangeThatARestoreBringsBackIsNoHead(t *testing.T) {
	t.Parallel()
	mesh := meshtest.New(t)
	till, office := mesh.Join("till", nil), mesh.Join("office", nil)
	send(till.Socket, "first")
	reads(office.Socket, "first")
	old := backup(mesh)
	mesh.Stop()
	second := add(till.Socket, "day", "second")
	till.Stop()
	mesh.Start()
	mesh.Do(http.MethodDelete, "/v1/admin/logs/sales", "").OK()
	reads(office.Socket)
	start(till)
	reads(office.Socket, "second")
	send(till.Socket)
	restore(mesh, old)
	for _, m := range []*meshtest.Machine{till, office} {
		reads(m.Socket, "second", "first")
		heads := meshtest.Decode[localapi.Heads](m.Do(http.MethodGet, sales+"/heads?doc=day", "")).Heads
		meshtest.Equal(t, "the heads on "+m.Config.Name, heads, []string{second})
	}
}

func TestARefusedChangeDoesNotHoldUpTheMending(t *testing.T) {
	t.Parallel()
	mesh := meshtest.New(t, withRoles)
	till, office := mesh.Join("till", []string{"writer"}), mesh.Join("office", []string{"reader"})
	old := backup(mesh)
	add(office.Socket, "day", "refused")
	send(till.Socket, "tea")
	reads(office.Socket, "refused", "tea")
	stop(mesh, till, office)
	restore(mesh, old)
	start(office)
	reads(mesh.Join("late", []string{"reader"}).Socket, "tea")
}

func TestARestoredSecretIsMendedAndNeverGoesBack(t *testing.T) {
	t.Parallel()
	mesh := meshtest.New(t)
	issuer, web, slow := mesh.Join("issuer", nil), mesh.Join("web", nil), mesh.Join("slow", nil)
	empty := backup(mesh)
	stop(mesh, slow)
	put(issuer, "", "first")
	assign(mesh, "web", http.StatusOK)
	assign(mesh, "slow", http.StatusOK)
	old := backup(mesh)
	put(issuer, "?escrow=true", "second")
	holds(web, 2, "second")
	stop(mesh, issuer, web)

	restore(mesh, old)
	start(web)
	meshtest.Equal(t, "the secret", web.Do(http.MethodGet, tls, "").OK().Body, "second")
	start(slow)
	holds(slow, 2, "second")
	audited(mesh, "secret-put", "web", "ok", "after a restore")
	stop(mesh, web, slow)

	restore(mesh, empty)
	start(issuer)
	meshtest.Until(t, "the secret is back", func() bool { return storedSecret(mesh).Version == 2 })
	meshtest.Equal(t, "it is in escrow", storedSecret(mesh).Escrow, true)
	meshtest.Equal(t, "the next version", put(issuer, "", "third"), 3)
	start(web)
	holds(web, 2, "second") // its assignment is lost
	assign(mesh, "web", http.StatusOK)
	holds(web, 3, "third")
}

func TestAWriterThatCannotReadMendsItsOwnChanges(t *testing.T) {
	t.Parallel()
	mesh := meshtest.New(t, withRoles)
	till, office := mesh.Join("till", []string{"writer"}), mesh.Join("office", []string{"reader"})
	old := backup(mesh)
	send(till.Socket, "tea", "cake")
	stop(mesh, office)
	mesh.Stop()
	add(till.Socket, "day", "unsent")
	till.Stop()
	restore(mesh, old)
	start(till, office)
	reads(office.Socket, "tea", "cake", "unsent")
	send(till.Socket)
}
