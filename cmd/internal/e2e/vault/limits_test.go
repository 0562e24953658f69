package vault

import (
	"net/http"
	"strings"
	"sync"
	"testing"

	"github.com/qmesh/qmesh/broker"
	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/sidecar"
)

var (
	large       = strings.Repeat("x", 400<<10)
	unknownHash = strings.Repeat("ab", 32)
)

func TestBadInputIsRefused(t *testing.T) {
	t.Parallel()
	mesh := meshtest.New(t)
	till := mesh.Join("till", nil)
	tooLarge := strings.Repeat("x", 1<<20+1)
	till.Do(http.MethodPost, sales+"/changes?doc=day", tooLarge).Fails(protocol.TooLarge)
	till.Do(http.MethodPut, tls, tooLarge).Fails(protocol.TooLarge)
	till.Do(http.MethodPost, sales+"/changes?doc=day&deps="+strings.Repeat("a,", protocol.MaxDeps+1), "").Fails(protocol.TooLarge)
	for _, request := range []string{
		"POST " + sales + "/changes", "POST " + sales + "/changes?doc=%00", "POST " + sales + "/changes?doc=%ff",
		"POST " + sales + "/changes?doc=" + strings.Repeat("d", 257), "POST " + sales + "/changes?doc=day&kind=merge",
		"POST " + sales + "/changes?doc=day&deps=abc", "POST /v1/logs/a%2Fb/changes?doc=day", "POST /v1/logs/a*/changes?doc=day",
		"GET " + sales + "/changes?after=x", "GET " + sales + "/changes?limit=-1", "GET " + sales + "/changes?wait=soon", "GET " + sales + "/heads",
		"PUT " + tls + "?escrow=perhaps", "PUT /v1/secrets/a%2Fb", "GET " + tls + "?after=x",
	} {
		method, target, _ := strings.Cut(request, " ")
		meshtest.Equal(t, request, till.Do(method, target, "").Code(), protocol.InvalidRequest)
	}
	meshtest.Equal(t, "the logs that are followed", strings.TrimSpace(till.Do(http.MethodGet, "/v1/logs", "").OK().Body), `{"logs":[]}`)
}

func TestTheBacklogHasAQuota(t *testing.T) {
	t.Parallel()
	mesh := meshtest.New(t)
	till := mesh.Join("till", nil, func(c *sidecar.Config) { c.BacklogQuota = 1 << 20 })
	mesh.Stop()
	add(till.Socket, "day", large)
	add(till.Socket, "day", large)
	meshtest.Contains(t, till.Do(http.MethodPost, "/v1/logs/stock/changes?doc=day", large).Fails(protocol.TooLarge).Hint, "backlog_quota")
	mesh.Start()
	send(till.Socket)
	send(till.Socket, large)
	reads(till.Socket, large, large, large)
}

func TestALogHasAQuota(t *testing.T) {
	t.Parallel()
	mesh := meshtest.New(t, func(c *broker.Config) { c.LogQuota = 1 << 20 })
	till, office := mesh.Join("till", nil), mesh.Join("office", nil)
	mesh.Stop()
	for range 3 { // offline, it cannot know
		add(till.Socket, "day", large)
	}
	mesh.Start()
	meshtest.Until(t, "the refusal is reported", func() bool { return copyOf(till.Socket).Error != nil })
	meshtest.Contains(t, copyOf(till.Socket).Error.Hint, "log_quota")
	reads(office.Socket, large, large)
	for _, m := range []*meshtest.Machine{till, office} {
		meshtest.Contains(t, m.Do(http.MethodPost, sales+"/changes?doc=day", large).Fails(protocol.TooLarge).Hint, "log_quota")
	}
	mesh.Stop()
	mesh.Config.LogQuota = 2 << 20
	mesh.Start()
	reads(office.Socket, large, large, large)
}

func TestRemovingALogMakesRoomForAnother(t *testing.T) {
	t.Parallel()
	mesh := meshtest.New(t, func(c *broker.Config) { c.StorageQuota = 1 << 20 })
	till := mesh.Join("till", nil)
	send(till.Socket, large, large)
	const stock = "/v1/logs/stock/changes?doc=tea"
	till.Do(http.MethodGet, stock, "").OK()
	till.Do(http.MethodPost, stock, large).Fails(protocol.TooLarge)
	meshtest.Contains(t, till.Do(http.MethodPut, tls, large).Fails(protocol.TooLarge).Hint, "storage_quota")
	mesh.Do(http.MethodDelete, "/v1/admin/logs/sales", "").OK()
	meshtest.Until(t, "there is room", func() bool { return till.Do(http.MethodPost, stock, large).Succeeded() })
}

func TestOnlySoManyChangesWait(t *testing.T) {
	t.Parallel()
	till := meshtest.New(t).Join("till", nil)
	const target = sales + "/changes?doc=day&deps="
	var apps sync.WaitGroup
	for range 64 {
		apps.Go(func() {
			for range 17 {
				till.Do(http.MethodPost, target+unknownHash, "")
			}
		})
	}
	apps.Wait()
	meshtest.Equal(t, "the changes that wait", copyOf(till.Socket).Waiting, 1024)
	till.Do(http.MethodPost, target+unknownHash, "").Fails(protocol.TooLarge)
	add(till.Socket, "day&deps="+add(till.Socket, "day", "tea"), "cake")
	reads(till.Socket, "tea", "cake")
}
