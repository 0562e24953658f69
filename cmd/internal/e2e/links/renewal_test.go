package links

import (
	"net/http"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
)

func TestRenewalByHandFailsNoCallAndCutsNoStream(t *testing.T) {
	t.Parallel()
	onBothTransports(t, func(t *testing.T, transport tuning) {
		mesh := meshtest.New(t, withTills)
		office, shop := mesh.Join("office", []string{"till"}, transport), mesh.Join("shop", []string{"till"}, transport)
		shop.Offer("front", "printer", "print", meshtest.App(t, printer))
		load := startTraffic(t, office.Socket)
		var open []*conversation
		for range 4 {
			open = append(open, converse(t, office.Socket))
			renew(office.Socket)
			renew(shop.Socket)
			load.flows()
		}
		for _, c := range open {
			c.end()
		}
		status := shop.Status()
		listed := record(mesh.Socket, status.ID)
		meshtest.Equal(t, "the listed fingerprint", listed.Fingerprint, status.Fingerprint)
		meshtest.Equal(t, "the roles", status.Roles, []string{"till"})
		meshtest.Equal(t, "flagged as a clone", listed.Cloned, false)
		meshtest.Equal(t, "machines", len(mesh.Machines()), 2)
	})
}

func TestRenewalStartsByItselfAndAStreamOutlivesItsCertificate(t *testing.T) {
	const life = 9 * time.Second
	onBothTransports(t, func(t *testing.T, transport tuning) {
		office, shop := meshtest.New(t, lifetime(life)).Pair(printer, transport)
		first := shop.Status()
		load, open := startTraffic(t, office.Socket), converse(t, office.Socket)
		meshtest.Until(t, "the shop renews", func() bool { return shop.Status().Fingerprint != first.Fingerprint })
		if left := time.Until(*first.ExpiresAt); left > life/3 {
			t.Errorf("it renewed with %v of %v left", left, life)
		}
		meshtest.Until(t, "the first certificates have run out", func() bool { return time.Since(*first.ExpiresAt) > time.Second })
		load.flows()
		open.end()
	})
}

func TestATemporaryAuthorizationCarriesOver(t *testing.T) {
	t.Parallel()
	mesh := meshtest.New(t)
	laptop := mesh.Pending("laptop")
	laptop.Do(http.MethodPost, "/v1/renew", "").Fails(protocol.NotApproved)
	token := meshtest.Decode[localapi.AuthToken](mesh.Do(http.MethodPost, "/v1/admin/auth-tokens", "")).Token
	laptop.Do(http.MethodPost, "/v1/self-authorize", meshtest.JSON(localapi.SelfAuthorize{Token: token})).OK()
	laptop.Reaches(localapi.Connected)
	until := *laptop.Status().AdminUntil
	renew(laptop.Socket)
	meshtest.Equal(t, "its end", laptop.Status().AdminUntil.Unix(), until.Unix())
	meshtest.Equal(t, "machines that it sees", len(laptop.Machines()), 1)
}

func TestALostReplyAndAPowerCutLeaveAPairThatRenews(t *testing.T) {
	t.Parallel()
	mesh := meshtest.New(t)
	relay := meshtest.NewRelay(t, mesh.Config.Listen)
	shop := meshtest.NewSidecar(t, "shop", relay.Address, "transport: quic").Start()
	shop.Reaches(localapi.Pending)
	mesh.Approve("shop")
	shop.Reaches(localapi.Connected)
	before := shop.Status()

	relay.Set(meshtest.Faults{DropReplies: true})
	asked := make(chan meshtest.Reply, 1)
	go func() { asked <- shop.Do(http.MethodPost, "/v1/renew", "") }()
	meshtest.Until(t, "the broker has signed", func() bool { return record(mesh.Socket, before.ID).Fingerprint != before.Fingerprint })
	shop.Kill()
	meshtest.Equal(t, "the renewal succeeded", meshtest.Receive(t, "the request ends", asked).Succeeded(), false)

	relay.Set(meshtest.Faults{})
	shop.Start().Reaches(localapi.Connected)
	meshtest.Equal(t, "the fingerprint", shop.Status().Fingerprint, before.Fingerprint)
	meshtest.Equal(t, "the listed fingerprint", record(mesh.Socket, before.ID).Fingerprint, before.Fingerprint)
	renew(shop.Socket)
}

func TestAFullDiskLeavesAPairThatRenews(t *testing.T) {
	t.Parallel()
	broker := meshtest.NewBroker(t, "").Start()
	shop := broker.Join("shop", "")
	before := shop.Status()

	// With no room for a byte, every write to a file fails.
	var usual unix.Rlimit
	meshtest.Must(t, unix.Prlimit(shop.PID(), unix.RLIMIT_FSIZE, nil, &usual))
	meshtest.Must(t, unix.Prlimit(shop.PID(), unix.RLIMIT_FSIZE, &unix.Rlimit{Max: usual.Max}, nil))
	failed := shop.CLI("renew")
	meshtest.Equal(t, "the exit status", failed.Status, 1)
	meshtest.Contains(t, failed.Stderr, "sidecar.db")
	status := complains(shop.Socket, "sidecar.db")
	meshtest.Equal(t, "the state", status.State, localapi.Connected)
	meshtest.Equal(t, "the fingerprint", status.Fingerprint, before.Fingerprint)

	shop.Kill()
	shop.Start().Reaches(localapi.Connected)
	meshtest.Equal(t, "the exit status", shop.CLI("renew").Status, 0)
	if shop.Status().Fingerprint == before.Fingerprint {
		t.Fatal("the certificate is the old one")
	}
}

func TestAnExpiredMachineReturnsWithOneApprovalAndNoToken(t *testing.T) {
	onBothTransports(t, func(t *testing.T, transport tuning) {
		mesh := meshtest.New(t, withTills, lifetime(5*time.Second))
		shop := mesh.Join("shop", []string{"till"}, transport)
		shop.Offer("front", "printer", "print", meshtest.App(t, printer))
		before := shop.Status()
		shop.Stop()
		meshtest.Until(t, "the machine is expired", func() bool { return record(mesh.Socket, before.ID).Status == "expired" })
		mesh.Stop()
		lifetime(time.Hour)(&mesh.Config)
		mesh.Start()
		office := mesh.Join("office", []string{"till"})

		shop.Config.ProvisionToken = ""
		shop.Start()
		meshtest.Until(t, "it waits with a new certificate", func() bool {
			status := shop.Status()
			return status.State == localapi.Pending && status.ExpiresAt.After(time.Now())
		})
		unhealthy(shop.Socket)
		meshtest.Equal(t, "its status", record(mesh.Socket, before.ID).Status, "pending")
		shop.Call("office/print", "").Fails(protocol.NotApproved)
		office.Call("shop/print", "").Fails(protocol.MachineOffline)

		mesh.Approve("shop")
		shop.Reaches(localapi.Connected)
		meshtest.Equal(t, "the ID", shop.Status().ID, before.ID)
		meshtest.Equal(t, "the roles", shop.Status().Roles, []string{"till"})
		echoes(office.Socket, 16)
	})
}
