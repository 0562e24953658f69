package sites

import (
	"net/http"
	"testing"

	"github.com/qmesh/qmesh/broker"
	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/sidecar"
)

func (f *fleet) listed(query string) string {
	f.T.Helper()
	var names []string
	for _, m := range meshtest.Decode[localapi.MachineList](f.Do(http.MethodGet, "/v1/admin/machines?"+query, "")).Machines {
		names = append(names, m.Name)
	}
	return sorted(names)
}

func TestMachinesAreListedByLabelsAndPresence(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	f.add("paris", "Site=Paris,tier=gold", "")
	f.switchOff(f.add("lyon", "site=lyon", ""))
	f.add("office", "", "")
	for query, want := range map[string]string{
		"where=site": "lyon paris", "where=!site": "office", "where=site!%3Dlyon": "office paris", "where=site,+tier%3DGOLD": "paris",
		"where=site&online=false": "lyon", "online=true": "office paris", "where=site!%3D$site": "",
	} {
		meshtest.Equal(t, query, f.listed(query), want)
	}
	meshtest.Contains(t, f.Do(http.MethodGet, "/v1/admin/machines?where=Site", "").Body, `"where":"site"`)
	for _, wrong := range []string{"where=", "where", "where=a%3D%3Db", "where=%zz", "where=a;b", "online=perhaps"} {
		f.Do(http.MethodGet, "/v1/admin/machines?"+wrong, "").Fails(protocol.InvalidRequest)
	}
	for _, wrong := range []string{`{}`, `{"labels":{"site":""}}`, `{"labels":{"a b":"c"}}`, `{"labels":{"a":1}}`} {
		f.Do(http.MethodPut, "/v1/admin/machines/paris/labels", wrong).Fails(protocol.InvalidRequest)
	}
	meshtest.Equal(t, "the labels", f.record("paris").Labels.String(), "site=paris,tier=gold")
}

func TestLabelsOutliveRenewalARestartAndAReplacement(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	shop := f.add("shop", "site=paris", "")
	shop.Do(http.MethodPost, "/v1/renew", "").OK()
	f.Approve("shop")
	f.Stop()
	f.Start()
	shop.Reaches(localapi.Connected)
	meshtest.Equal(t, "its own view", shop.Status().Labels.String(), "site=paris")

	rebuilt := f.Pending("shop")
	meshtest.Equal(t, "the labels of a claim to its name", rebuilt.Status().Labels.String(), "")
	f.Do(http.MethodPost, "/v1/admin/machines/shop/approve", `{"replace":true}`).OK()
	rebuilt.Reaches(localapi.Connected)
	meshtest.Equal(t, "after approve --replace", rebuilt.Status().Labels.String(), "site=paris")

	for _, c := range []struct{ order, want string }{
		{`{"name":"shop","replace":true}`, "site=paris"}, {`{"name":"shop","replace":true,"labels":{"Site":"Lyon"}}`, "site=lyon"},
	} {
		invite := meshtest.Decode[localapi.ProvisionToken](f.Do(http.MethodPost, "/v1/admin/invites", c.order))
		invited := f.Machine("shop", func(c *sidecar.Config) { c.ProvisionToken = invite.Token }).Start()
		invited.Reaches(localapi.Connected)
		meshtest.Equal(t, "after an invite", invited.Status().Labels.String(), c.want)
	}
}

func TestEveryWayOfLabellingNeedsTheRight(t *testing.T) {
	t.Parallel()
	f := newFleet(t, func(c *broker.Config) {
		c.Roles = []broker.Role{{Name: "porter", Submit: []string{"admin/client/auth", "admin/client/revoke", "admin/invite/create"}}}
	})
	porter := f.add("porter", "", "porter")
	f.Pending("shop")
	porter.Do(http.MethodPut, "/v1/admin/machines/porter/labels", `{"labels":{"site":"paris"}}`).Fails(protocol.NotAllowed)
	porter.Do(http.MethodPost, "/v1/admin/machines/shop/approve", `{"labels":{"site":"paris"}}`).Fails(protocol.NotAllowed)
	porter.Do(http.MethodPost, "/v1/admin/invites", `{"name":"kiosk","labels":{"site":"paris"}}`).Fails(protocol.NotAllowed)
	meshtest.Equal(t, "after the refusal", f.record("shop").Status, "pending")
	porter.Do(http.MethodPost, "/v1/admin/machines/shop/approve", `{}`).OK()
}

func TestAWrongScopeStopsTheConfig(t *testing.T) {
	t.Parallel()
	for role, cause := range map[string]string{
		`{name: a, submit: [print], to: "site=="}`:           `"site=="`,
		`{name: a, submit: [print], to: ""}`:                 "empty",
		`{name: a, submit: [print], to: }`:                   "empty",
		`{name: a, submit: [admin/client/list], to: "site"}`: "would not limit",
		`{name: a, submit: [print-$site]}`:                   "logs or secrets",
		`{name: a, submit: [log/$site/x]}`:                   "may only end",
		`{name: a, submit: [log/sales-$site-jan]}`:           "may only end",
		`{name: a, provide: [log/$site*]}`:                   "may only end",
	} {
		file := meshtest.NewBroker(t, "roles: ["+role+"]").ConfigFile()
		result := meshtest.Run(t, "", "qmesh-broker", "--config", file, "--check-config")
		meshtest.Equal(t, "the exit status for "+role, result.Status, 1)
		meshtest.Contains(t, result.Stderr, file, "roles", cause)
	}
	idle := meshtest.NewBroker(t, `roles: [{name: printer, provide: [print], to: "site=$site"}]`).ConfigFile()
	meshtest.Contains(t, meshtest.Run(t, "", "qmesh-broker", "--config", idle, "--check-config").Stderr, "warning", "limits nothing in the role printer")
	file := meshtest.NewSidecar(t, "shop", "hub", `forwards: [{listen: "8631", target: "@printer", message: print, where: "a b"}]`).ConfigFile()
	meshtest.Contains(t, meshtest.Run(t, "", "qmesh-sidecar", "--config", file, "--check-config").Stderr, file, "where", `"a b"`)
}
