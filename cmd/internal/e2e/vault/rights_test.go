package vault

import (
	"net/http"
	"slices"
	"testing"

	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
)

func TestARefusedChangeStaysUntilTheRightIsGiven(t *testing.T) {
	t.Parallel()
	mesh := meshtest.New(t, withRoles)
	till, office := mesh.Join("till", []string{"reader"}), mesh.Join("office", []string{"reader"})
	add(till.Socket, "day", "tea")
	meshtest.Until(t, "the refusal is reported", func() bool { return copyOf(till.Socket).Error != nil })
	meshtest.Equal(t, "its code", page(till.Socket, "").Error.Code, protocol.NotAllowed)
	meshtest.Contains(t, till.Status().LastError, "sales", "unsent")
	meshtest.Equal(t, "the change is unsent", reads(till.Socket, "tea")[0].Unsent, true)
	audited(mesh, "append log/sales", "till", string(protocol.NotAllowed), "")
	reads(office.Socket)

	setRoles(mesh, till, "reader", "writer")
	reads(office.Socket, "tea")
	meshtest.Until(t, "the report ends", func() bool { return copyOf(till.Socket) == localapi.Log{Name: "sales", Changes: 1} })
	meshtest.Equal(t, "the last error", till.Status().LastError, "")
}

func TestAWriterNeedNotRead(t *testing.T) {
	t.Parallel()
	mesh := meshtest.New(t, withRoles)
	till, office, stranger := mesh.Join("till", []string{"writer"}), mesh.Join("office", []string{"reader", "writer"}), mesh.Join("stranger", []string{"other"})
	send(office.Socket, "prices")
	send(till.Socket, "tea", "cake")
	reads(office.Socket, "prices", "tea", "cake")
	reads(till.Socket, "tea", "cake")
	meshtest.Equal(t, "why it has only its own", page(till.Socket, "").Error.Code, protocol.NotAllowed)
	meshtest.Equal(t, "the last error", till.Status().LastError, "")
	meshtest.Equal(t, "the readers", stored(mesh.Socket).Readers, 1)
	stranger.Do(http.MethodGet, sales+"/changes", "").Fails(protocol.NotAllowed)
	stranger.Do(http.MethodGet, sales+"/heads?doc=day", "").Fails(protocol.NotAllowed)

	setRoles(mesh, stranger, "reader")
	// The till could not build on the prices, so their place depends on which author's key comes first.
	var got []string
	meshtest.Until(t, "the new reader has all three", func() bool { got = payloads(page(stranger.Socket, "").Changes); return len(got) == 3 })
	meshtest.Equal(t, "all but the prices", slices.DeleteFunc(got, func(text string) bool { return text == "prices" }), []string{"tea", "cake"})
}

func TestWritersTakeANewKeyWhenAReaderGoes(t *testing.T) {
	t.Parallel()
	for name, remove := range map[string]func(*meshtest.Mesh, *meshtest.Machine){
		"revoked": func(mesh *meshtest.Mesh, m *meshtest.Machine) {
			revoke(mesh.Socket, "leaver")
			m.Reaches(localapi.Revoked)
		},
		"its role": func(mesh *meshtest.Mesh, m *meshtest.Machine) { setRoles(mesh, m, "other") },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			mesh := meshtest.New(t, withRoles)
			till, away := mesh.Join("till", []string{"writer"}), mesh.Join("away", []string{"writer"})
			office, leaver := mesh.Join("office", []string{"reader"}), mesh.Join("leaver", []string{"reader"})
			send(till.Socket, "tea")
			send(away.Socket, "cake")
			known := reads(leaver.Socket, "tea", "cake")
			stop(mesh, away)
			remove(mesh, leaver)
			start(away)
			for i, writer := range []*meshtest.Machine{till, away} {
				meshtest.Until(t, "the writer takes a new key", func() bool {
					send(writer.Socket, "later")
					own := page(writer.Socket, "").Changes
					return own[len(own)-1].KeyID != known[i].KeyID
				})
			}
			meshtest.Until(t, "the other reader has it all", func() bool { return uint64(len(page(office.Socket, "").Changes)) == stored(mesh.Socket).Changes })
			reads(leaver.Socket, "tea", "cake")
			meshtest.Equal(t, "the ciphertext that reached it", copyOf(leaver.Socket).Waiting, 0)
		})
	}
}

func TestAnAuthorsHistoryOutlivesIt(t *testing.T) {
	t.Parallel()
	mesh := meshtest.New(t)
	till := mesh.Join("till", nil)
	mesh.Join("office", nil) // it holds the key, and never follows the log
	send(till.Socket, "tea")
	revoke(mesh.Socket, "till")
	till.Reaches(localapi.Revoked)
	till.Do(http.MethodPost, sales+"/changes?doc=day", "").Fails(protocol.Revoked)
	meshtest.Equal(t, "the author", reads(mesh.Join("late", nil).Socket, "tea")[0].Author, "till")
	mesh.Do(http.MethodDelete, "/v1/admin/machines/till", "").OK()
	mesh.Stop()
	mesh.Start()
	meshtest.Equal(t, "the author", reads(mesh.Join("later", nil).Socket, "tea")[0].Author, "till")
}

func TestAMachineThatIsRevokedWhileOffSaysWhyItsChangesStay(t *testing.T) {
	t.Parallel()
	mesh := meshtest.New(t)
	till := mesh.Join("till", nil)
	mesh.Stop()
	add(till.Socket, "day", "tea")
	till.Stop()
	mesh.Start()
	revoke(mesh.Socket, "till")
	till.Start().Reaches(localapi.Revoked)
	has := copyOf(till.Socket)
	meshtest.Equal(t, "it stays, for this reason", has.Unsent == 1 && has.Error != nil && has.Error.Code == protocol.Revoked, true)
}
