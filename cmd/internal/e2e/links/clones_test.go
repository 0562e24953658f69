package links

import (
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
)

// clone returns a host, not started, with a copy of a machine's disk.
func clone(t *testing.T, mesh *meshtest.Mesh, original *meshtest.Machine, tune ...tuning) *meshtest.Machine {
	t.Helper()
	original.Stop()
	twin := mesh.Machine(original.Config.Name, tune...)
	const file = "sidecar.db"
	disk, err := os.ReadFile(filepath.Join(original.Config.StateDir, file))
	meshtest.Must(t, err)
	meshtest.Must(t, os.Mkdir(twin.Config.StateDir, 0o700))
	meshtest.Must(t, os.WriteFile(filepath.Join(twin.Config.StateDir, file), disk, 0o600))
	original.Start().Reaches(localapi.Connected)
	return twin
}

// knocks counts the times that the broker has noticed a clone.
func knocks(mesh *meshtest.Mesh) (count int) {
	for _, event := range mesh.Audit() {
		if strings.Contains(event.Detail, "cloned") {
			count += event.Count
		}
	}
	return count
}

func TestAClonedDiskIsFlaggedDoesNotFlapAndIsMendedByReset(t *testing.T) {
	t.Parallel()
	onBothTransports(t, func(t *testing.T, transport tuning) {
		mesh := meshtest.New(t)
		shop := mesh.Join("shop", nil, transport)
		id := shop.Status().ID
		twin := clone(t, mesh, shop, transport).Start()
		for _, s := range []*meshtest.Machine{shop, twin} {
			meshtest.Contains(t, complains(s.Socket, "clone").LastError, "qmesh reset")
		}
		meshtest.Equal(t, "flagged as a clone", record(mesh.Socket, id).Cloned, true)
		meshtest.Until(t, "the loser has tried again", func() bool { return knocks(mesh) >= 3 })
		meshtest.Equal(t, "links of the winner", strings.Count(twin.Log.String(), "linked to the broker"), 1)
		meshtest.Equal(t, "the winner's state", twin.Status().State, localapi.Connected)
		unhealthy(shop.Socket)

		twin.Do(http.MethodPost, "/v1/reset", "").OK()
		twin.Reaches(localapi.Pending)
		if twin.Status().ID == id {
			t.Fatal("the copy kept its identity")
		}
		shop.Reaches(localapi.Connected)
	})
}

func TestAnOldCertificateIsRefusedOnceTheNewOneIsUsed(t *testing.T) {
	t.Parallel()
	onBothTransports(t, func(t *testing.T, transport tuning) {
		mesh := meshtest.New(t)
		office, shop := mesh.Pair(printer, transport)
		old := clone(t, mesh, shop, transport)
		renew(shop.Socket)
		load := startTraffic(t, office.Socket)
		status := complains(old.Start().Socket, "qmesh reset")
		meshtest.Equal(t, "the old copy's state", status.State, localapi.Connecting)
		meshtest.Equal(t, "flagged as a clone", record(mesh.Socket, status.ID).Cloned, true)
		load.flows()
	})
}

func TestARebuiltHostWaitsBesideTheOldOneUntilItReplacesIt(t *testing.T) {
	t.Parallel()
	mesh := meshtest.New(t)
	office, old := mesh.Pair(printer)
	rebuilt := mesh.Pending("shop")
	rebuilt.Offer("front", "printer", "print", meshtest.App(t, func(w http.ResponseWriter, _ *http.Request) { _, _ = w.Write([]byte("rebuilt")) }))
	rebuilt.Stop()
	rebuilt.Start().Reaches(localapi.Pending)
	var statuses []string
	for _, m := range mesh.Machines() {
		statuses = append(statuses, m.Name+" "+m.Status)
	}
	slices.Sort(statuses)
	meshtest.Equal(t, "the list", statuses, []string{"office approved", "shop approved", "shop pending"})
	mesh.Do(http.MethodPost, "/v1/admin/machines/shop/approve", "{}").Fails(protocol.Conflict)
	echoes(office.Socket, 16)

	meshtest.Equal(t, "the exit status", mesh.CLI("admin", "machine", "approve", "shop", "--replace").Status, 0)
	rebuilt.Reaches(localapi.Connected)
	old.Reaches(localapi.Revoked)
	meshtest.Equal(t, "the answer", office.Call("shop/print", "").OK().Body, "rebuilt")
}

func TestARevokedMachineStaysSoUntilReset(t *testing.T) {
	t.Parallel()
	mesh := meshtest.New(t)
	shop := mesh.Join("shop", nil)
	id := shop.Status().ID
	mesh.Do(http.MethodPost, "/v1/admin/machines/shop/revoke", "").OK()
	shop.Reaches(localapi.Revoked)
	shop.Stop()
	shop.Start().Reaches(localapi.Revoked)
	shop.Do(http.MethodPost, "/v1/renew", "").Fails(protocol.Revoked)

	shop.Do(http.MethodPost, "/v1/reset", "").OK()
	shop.Reaches(localapi.Pending)
	mesh.Approve("shop")
	shop.Reaches(localapi.Connected)
	meshtest.Equal(t, "the old record", record(mesh.Socket, id).Status, "revoked")
}
