package hosts

import (
	"net/http"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
)

// shopMesh is a machine "shop" with a device, a log and a secret in its state, and an office that calls it.
type shopMesh struct {
	t                 *testing.T
	hub, office, shop *meshtest.Process
	handler           string
}

// newShopMesh lets prepare choose the disk of the shop's state.
func newShopMesh(t *testing.T, prepare func(folder string)) *shopMesh {
	t.Helper()
	m := &shopMesh{t: t, hub: meshtest.NewBroker(t, "").Start(), handler: meshtest.App(t, meshtest.Echo)}
	m.office, m.shop = m.hub.Join("office", ""), meshtest.NewSidecar(t, "shop", m.hub.Address, "")
	prepare(filepath.Join(m.shop.Folder, "state"))
	m.shop.Start().Reaches(localapi.Pending)
	m.hub.Approve("shop")
	m.shop.Reaches(localapi.Connected)
	m.shop.Offer("front", "printer", "print", m.handler)
	m.shop.Do(http.MethodPost, "/v1/logs/sales/changes?doc=day", "tea").OK()
	m.office.Do(http.MethodPut, "/v1/secrets/tls", "a key").OK()
	m.hub.Do(http.MethodPut, "/v1/admin/secrets/tls/machines/shop", "").OK()
	meshtest.Until(t, "the shop has the secret", func() bool { return m.shop.Do(http.MethodGet, "/v1/secrets/tls", "").Body == "a key" })
	return m
}

func (m *shopMesh) record() localapi.Machine {
	m.t.Helper()
	return meshtest.Decode[localapi.Machine](m.hub.Do(http.MethodGet, "/v1/admin/machines/shop", ""))
}

// saysSo checks every place where an operator would look.
func (m *shopMesh) saysSo(cause string) {
	t := m.t
	t.Helper()
	meshtest.Until(t, "the hub hears of it", func() bool { return strings.Contains(m.hub.CLI("admin", "machine", "show", "shop").Stdout, cause) })
	meshtest.Contains(t, m.hub.CLI("admin", "machine", "list").Stdout, "approved,unwritable")
	meshtest.Contains(t, m.hub.Do(http.MethodGet, "/v1/admin/machines?status=unwritable", "").OK().Body, `"shop"`, `"disk_error"`)
	meshtest.Contains(t, m.hub.Do(http.MethodGet, "/v1/admin/overview", "").OK().Body, cause)
	meshtest.Contains(t, meshtest.Scrape(t, m.hub.Metrics), "qmesh_broker_machines_unwritable 1\n")
	meshtest.Contains(t, m.shop.Status().LastError, "sidecar.db", cause)
	meshtest.Contains(t, meshtest.Scrape(t, m.shop.Metrics), "qmesh_sidecar_state_writable 0\n")
	doctor := m.shop.CLI("doctor")
	meshtest.Equal(t, "the doctor's exit status", doctor.Status, 1)
	meshtest.Contains(t, doctor.Stdout, "disk", cause)
}

func (m *shopMesh) serves() {
	m.t.Helper()
	m.shop.Reaches(localapi.Connected)
	m.shop.Do(http.MethodGet, "/v1/health", "").OK()
	meshtest.Equal(m.t, "the answer", m.office.Call("shop/print", "hello").OK().Body, "hello")
	meshtest.Contains(m.t, m.shop.Do(http.MethodGet, "/v1/logs/sales/changes", "").OK().Body, `"doc":"day"`)
	m.shop.Offer("front", "printer", "print", m.handler) // as an app does at each of its starts
}

func (m *shopMesh) refusesWrites(cause string) {
	t := m.t
	t.Helper()
	before := m.record().Fingerprint
	for _, write := range [][3]string{
		{http.MethodPost, "/v1/renew"},
		{http.MethodPut, "/v1/devices/back", `{"type":"printer","handlers":[{"message":"scan"}]}`},
		{http.MethodDelete, "/v1/devices/front"},
		{http.MethodPost, "/v1/logs/sales/changes?doc=day", "cake"},
		{http.MethodPut, "/v1/secrets/own", "a value"},
		{http.MethodPost, "/v1/accounts", `{"name":"clerk"}`},
		{http.MethodPost, "/v1/reset"},
	} {
		meshtest.Contains(t, m.shop.Do(write[0], write[1], write[2]).Fails(protocol.Internal).Message, "sidecar.db", cause)
	}
	meshtest.Equal(t, "the certificate that the hub knows", m.record().Fingerprint, before)
	meshtest.Equal(t, "the hub has the refused secret", strings.Contains(m.hub.Do(http.MethodGet, "/v1/admin/secrets", "").OK().Body, `"own"`), false)

	meshtest.Equal(t, "the secret", m.shop.Do(http.MethodGet, "/v1/secrets/tls", "").OK().Body, "a key")
	m.hub.Do(http.MethodDelete, "/v1/admin/secrets/tls/machines/shop", "").OK()
	meshtest.Until(t, "it gives the secret no more", func() bool { return m.shop.Do(http.MethodGet, "/v1/secrets/tls", "").Code() == protocol.NotFound })
}

func (m *shopMesh) recovers() {
	t := m.t
	t.Helper()
	meshtest.Until(t, "both ends are content", func() bool {
		return m.shop.Status().LastError == "" && !strings.Contains(m.hub.CLI("admin", "machine", "list").Stdout, "unwritable")
	})
	meshtest.Contains(t, meshtest.Scrape(t, m.shop.Metrics), "qmesh_sidecar_state_writable 1\n")
	m.shop.Do(http.MethodPost, "/v1/renew", "").OK()
	m.shop.Do(http.MethodPost, "/v1/logs/sales/changes?doc=day", "cake").OK()
	m.shop.Kill()
	m.shop.Start()
	m.serves()
}

// A limit of 0 on the size of files fails every write, and needs no root.
func TestAMachineWhoseDiskFailsServesAndSaysSo(t *testing.T) {
	t.Parallel()
	m := newShopMesh(t, func(string) {})
	var usual unix.Rlimit
	meshtest.Must(t, unix.Getrlimit(unix.RLIMIT_FSIZE, &usual))
	meshtest.Must(t, unix.Prlimit(m.shop.PID(), unix.RLIMIT_FSIZE, &unix.Rlimit{Max: usual.Max}, nil))
	m.refusesWrites("file too large")
	m.saysSo("file too large")
	m.serves()
	meshtest.Must(t, unix.Prlimit(m.shop.PID(), unix.RLIMIT_FSIZE, &usual, nil))
	m.recovers()
}
