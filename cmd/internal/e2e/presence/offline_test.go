package presence

import (
	"maps"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/qmesh/qmesh/broker"
	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/localapi"
)

func TestAnApprovedMachineThatStaysAwayIsReported(t *testing.T) {
	t.Parallel()
	receiver, metrics := meshtest.NewReceiver(t), meshtest.FreeAddress(t)
	mesh := meshtest.New(t, offlineAfter(time.Second), receiver.For("machine.offline", "machine.online"), func(c *broker.Config) { c.MetricsListen = metrics })
	office, shop, thief, stranger := mesh.Join("office", nil), mesh.Join("shop", nil), mesh.Join("thief", nil), mesh.Pending("stranger")
	mesh.Do(http.MethodPut, "/v1/admin/machines/shop/labels", `{"labels":{"site":"paris"}}`).OK()
	mesh.Do(http.MethodPost, "/v1/admin/machines/thief/revoke", "").OK()
	thief.Stop()
	stranger.Stop()
	office.Do(http.MethodPost, "/v1/renew", "").OK()
	before := time.Now().Truncate(time.Second)
	shop.Stop()

	hook, away := receiver.Await("machine.offline", "shop"), record(mesh.Socket, "shop")
	meshtest.Contains(t, hook.Text, "shop (site paris) is offline")
	meshtest.Equal(t, "what the event names", []string{hook.Data.MachineID, hook.Data.Site}, []string{away.ID, "paris"})
	meshtest.Equal(t, "the event's last_seen", hook.Data.LastSeen, away.LastSeen)
	if away.LastSeen.Before(before) || hook.Timestamp.Sub(away.LastSeen) < time.Second || away.Version != "test" {
		t.Errorf("it stopped at %v, was last seen at %v with the version %q, and was announced at %v", before, away.LastSeen, away.Version, hook.Timestamp)
	}
	meshtest.Equal(t, "who needs attention", missed(mesh.Socket), []string{"shop"})
	meshtest.Equal(t, "who has that status", names(meshtest.Decode[localapi.MachineList](
		mesh.Do(http.MethodGet, "/v1/admin/machines?status=offline", "")).Machines), []string{"shop"})
	meshtest.Contains(t, mesh.Log.String(), "level=WARN msg=machine.offline machine=shop")
	meshtest.Contains(t, meshtest.Scrape(t, metrics), "qmesh_broker_machines_offline 1", `qmesh_broker_events_total{type="machine.offline"} 1`)
	meshtest.Equal(t, "it is audited", slices.ContainsFunc(mesh.Audit(), func(e localapi.AuditEvent) bool { return e.Action == "machine.offline" }), true)
	seen := away.LastSeen.Local().Format(time.DateTime)
	meshtest.Contains(t, mesh.CLI("admin", "machine", "list", "--offline").Stdout, "LAST-SEEN", seen+"  test")
	meshtest.Contains(t, mesh.CLI("admin", "machine", "show", "shop").Stdout, "Last seen", seen)

	shop.Start()
	receiver.Await("machine.online", "shop")
	meshtest.Equal(t, "all that was announced", receiver.Taken(), []string{"machine.offline shop", "machine.online shop"})
	meshtest.Equal(t, "who needs attention now", missed(mesh.Socket), nil)
	meshtest.Contains(t, meshtest.Scrape(t, metrics), "qmesh_broker_machines_offline 0")
}

func TestARestartRaisesNoAlarmAndForgetsNone(t *testing.T) {
	t.Parallel()
	receiver := meshtest.NewReceiver(t)
	hub := meshtest.NewBroker(t, "offline_after: 1s\nkeepalive: 4s\n"+receiver.YAML("machine.offline", "machine.online")).Start()
	mesh := meshtest.Mesh{Socket: hub.Socket, Config: broker.Config{Listen: hub.Address}}
	mesh.Join("office", nil)
	shop, depot := mesh.Join("shop", nil), mesh.Join("depot", nil)
	shop.Stop()
	receiver.Await("machine.offline", "shop")
	meshtest.Until(t, "the delivery is noted", func() bool {
		return strings.Contains(meshtest.Scrape(t, hub.Metrics), `qmesh_broker_webhook_deliveries_total{result="ok"} 1`)
	})
	away := record(hub.Socket, "shop")

	hub.Kill()
	depot.Stop()
	hub.Start()
	meshtest.Equal(t, "who needs attention at once", missed(hub.Socket), []string{"shop"})
	meshtest.Equal(t, "the shop's record", record(hub.Socket, "shop"), away)
	if m := record(hub.Socket, "depot"); time.Since(m.LastSeen) > 5*time.Minute || m.Version != "test" {
		t.Errorf("the depot was last seen at %v, with the version %q", m.LastSeen, m.Version)
	}
	receiver.Await("machine.offline", "depot")
	announced := make(map[string]string) // a kill may repeat a request, but never under another ID
	for _, hook := range receiver.Attempts() {
		announced[hook.ID] = hook.Type + " " + hook.Data.Machine
	}
	meshtest.Equal(t, "all that was announced", slices.Sorted(maps.Values(announced)), []string{"machine.offline depot", "machine.offline shop"})
}
