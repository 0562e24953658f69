//go:build system

package releases

import (
	"net/http"
	"strings"
	"testing"

	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
)

func TestOnlyACurrentSidecarIsRenamed(t *testing.T) {
	hub := meshtest.NewBroker(t, short+roles).Start()
	old, current := join(t, hub, "old", beforeSites, "quic"), join(t, hub, "shop", meshtest.Current, "quic")
	machines := []*machine{old, current}
	allCall(t, machines)
	hub.Do(http.MethodPut, "/v1/admin/machines/shop/name", `{"name":"paris"}`).OK()
	meshtest.Until(t, "it is renamed", func() bool { return current.Status().Name == "paris" })
	current.name = "paris"
	allCall(t, machines)
	allShare(t, hub, machines, "renamed")

	meshtest.Contains(t, old.CLI("up", hub.Address, "--name", "lyon").Stderr, "the sidecar is an older one")
	for _, step := range []func(){func() {}, func() { stop(old.Process) }} {
		step()
		meshtest.Contains(t, hub.Do(http.MethodPut, "/v1/admin/machines/old/name", `{"name":"lyon"}`).Fails(protocol.InvalidState).Message, "older sidecar")
	}
}

func TestAnOlderBrokerHonoursNoTerms(t *testing.T) {
	hub := meshtest.NewBroker(t, short+roles).Start()
	link := func(args ...string) string { return strings.TrimSpace(cli(hub.Socket, meshtest.Current, args...)) }
	token, invite := link("admin", "token", "create", "--approve", "--max-uses", "9"), link("admin", "invite", "lyon", "--site", "lyon")
	first, second := meshtest.NewSidecar(t, "first", hub.Address, short), meshtest.NewSidecar(t, "second", hub.Address, short)
	first.Env = []string{"QMESH_SIDECAR_PROVISION_TOKEN=not-" + meshtest.Token} // so that only the links enrol them
	second.Env = first.Env
	cli(first.Start().Socket, meshtest.Current, "up", token, "--wait")

	stop(hub)
	hub.As(beforeSites).Start()
	second.Start()
	for _, link := range []string{token, invite} {
		meshtest.Contains(t, second.CLI("up", link).Stderr, "refused the provisioning token")
	}
	meshtest.Contains(t, hub.CLI("admin", "token", "create", "--max-uses", "1").Stderr, "the broker is an older one")
	meshtest.Contains(t, hub.CLI("admin", "machine", "rename", "first", "paris").Stderr, "the broker is an older one")
	hub.Do(http.MethodPost, "/v1/admin/machines/first/revoke", "").OK()

	upgrade(hub)
	cli(second.Socket, meshtest.Current, "up", token)
	second.Reaches(localapi.Pending)
	meshtest.Contains(t, hub.CLI("admin", "token", "list").Stderr, "first, which it let in, was revoked")
}
