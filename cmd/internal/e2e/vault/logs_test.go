package vault

import (
	"errors"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/sidecar"
)

func TestMachinesThatAreNeverOnlineTogetherExchangeALog(t *testing.T) {
	t.Parallel()
	for _, transport := range []string{"quic", "tcp"} {
		t.Run(transport, func(t *testing.T) {
			t.Parallel()
			over := func(c *sidecar.Config) { c.Transport = transport }
			mesh := meshtest.New(t)
			office := mesh.Join("office", nil, over)
			stop(mesh, office)
			till := mesh.Join("till", nil, over)
			largest := strings.Repeat("x", 1<<20)
			send(till.Socket, "tea", largest, "")
			stop(mesh, till)

			start(office)
			reads(office.Socket, "tea", largest, "")
			send(office.Socket, "counted")
			stop(mesh, office)
			start(till)
			reads(till.Socket, "tea", largest, "", "counted")
		})
	}
}

func TestAnOfflineAppendIsKeptAndSentLater(t *testing.T) {
	t.Parallel()
	mesh := meshtest.New(t)
	till := mesh.Join("till", nil, withMetrics(t))
	mesh.Stop()
	hash := add(till.Socket, "day&kind=create", "tea")
	meshtest.Equal(t, "the appends", metric(t, till.Config.MetricsListen, "qmesh_sidecar_log_appends_total"), 1)
	till.Stop()
	till.Start()
	meshtest.Equal(t, "it is marked unsent", reads(till.Socket, "tea")[0].Unsent, true)
	meshtest.Equal(t, "the backlog", metric(t, till.Config.MetricsListen, "qmesh_sidecar_log_backlog_changes"), 1)
	meshtest.Equal(t, "its bytes", metric(t, till.Config.MetricsListen, "qmesh_sidecar_log_backlog_bytes"), float64(copyOf(till.Socket).UnsentBytes))
	till.Stop()

	mesh.Start()
	office := mesh.Join("office", nil) // the till has not heard of this reader
	stop(mesh, office)
	start(till)
	send(till.Socket)
	meshtest.Equal(t, "the backlog", metric(t, till.Config.MetricsListen, "qmesh_sidecar_log_backlog_bytes"), 0)
	own := reads(till.Socket, "tea")[0]
	author := till.Status().ID
	stop(mesh, till)
	start(office)
	meshtest.Equal(t, "the change", reads(office.Socket, "tea")[0], localapi.Change{
		Hash: hash, Doc: "day", Kind: localapi.KindCreate, Deps: []string{}, Author: "till", AuthorID: author,
		CreatedAt: own.CreatedAt, KeyID: own.KeyID, Payload: []byte("tea"),
	})
	meshtest.Equal(t, "its time is recent", time.Since(own.CreatedAt) < time.Hour, true)
}

func TestConcurrentChangesAreBothKept(t *testing.T) {
	t.Parallel()
	mesh := meshtest.New(t)
	till, office := mesh.Join("till", nil), mesh.Join("office", nil)
	heads := func(m *meshtest.Machine) []string {
		return slices.Sorted(slices.Values(meshtest.Decode[localapi.Heads](m.Do(http.MethodGet, sales+"/heads?doc=price", "")).Heads))
	}
	root := add(till.Socket, "price&kind=create", "1")
	add(till.Socket, "price2", "another document")
	reads(office.Socket, "1", "another document")
	mesh.Stop()
	both := []string{add(till.Socket, "price", "2"), add(office.Socket, "price", "3")}
	slices.Sort(both)
	mesh.Start()
	for _, m := range []*meshtest.Machine{till, office} {
		meshtest.Until(t, "both changes are heads", func() bool { return slices.Equal(heads(m), both) })
	}

	merge := add(office.Socket, "price&kind=snapshot", "5")
	changes := reads(till.Socket, "1", "another document", "2", "3", "5")
	meshtest.Equal(t, "the deps", [][]string{changes[1].Deps, changes[2].Deps, changes[3].Deps, changes[4].Deps}, [][]string{{}, {root}, {root}, both})
	meshtest.Equal(t, "the heads", heads(till), []string{merge})
	first := page(till.Socket, "doc=price&limit=2")
	meshtest.Equal(t, "the document's first page", payloads(first.Changes), []string{"1", "2"})
	meshtest.Equal(t, "its second", payloads(page(till.Socket, "doc=price&after="+first.Cursor).Changes), []string{"3", "5"})
	add(till.Socket, "price&kind=delete&deps=", "")
	meshtest.Equal(t, "the heads beside a change that builds on none", len(heads(till)), 2)
}

func TestAChangeWaitsForThoseThatItBuildsOn(t *testing.T) {
	t.Parallel()
	mesh := meshtest.New(t)
	till, office := mesh.Join("till", nil), mesh.Join("office", nil, withMetrics(t))
	mesh.Stop()
	first := add(till.Socket, "day", "first")
	till.Stop()
	add(office.Socket, "day&deps="+add(office.Socket, "day&deps="+first, "second"), "third")
	mesh.Start()
	free := add(office.Socket, "other", "unhindered")
	meshtest.Until(t, "the broker has the one that waits for nothing", func() bool { return stored(mesh.Socket).Changes == 1 })
	meshtest.Equal(t, "what can be read", reads(office.Socket, "unhindered")[0].Hash, free)
	meshtest.Equal(t, "those that wait", metric(t, office.Config.MetricsListen, "qmesh_sidecar_log_waiting_changes"), 2)
	start(till)
	reads(office.Socket, "unhindered", "first", "second", "third")
	reads(till.Socket, "first", "unhindered", "second", "third")
}

func TestTheGoClientFollowsALog(t *testing.T) {
	t.Parallel()
	mesh := meshtest.New(t)
	till, office := mesh.Join("till", nil), mesh.Join("office", nil)
	writer, reader := &localapi.Client{Socket: till.Path}, &localapi.Client{Socket: office.Path}
	defer writer.Close()
	defer reader.Close()
	event := listen(office.Socket)
	list, err := reader.Read(t.Context(), "sales", localapi.LogQuery{})
	meshtest.Must(t, err)
	for _, payload := range []string{"tea", "cake"} {
		hash, err := writer.Append(t.Context(), "sales", localapi.Change{Doc: "a day/&?", Payload: []byte(payload)})
		meshtest.Must(t, err)
		list, err = reader.Read(t.Context(), "sales", localapi.LogQuery{After: list.Cursor, Doc: "a day/&?", Wait: meshtest.Patience})
		meshtest.Must(t, err)
		meshtest.Equal(t, "the new changes", payloads(list.Changes), []string{payload})
		event("log.changed", `{"log":"sales"}`)
		heads, err := reader.Heads(t.Context(), "sales", "a day/&?")
		meshtest.Must(t, err)
		meshtest.Equal(t, "the heads", heads, []string{hash})
	}
	_, err = writer.Append(t.Context(), "sales", localapi.Change{})
	meshtest.Equal(t, "a change of no document is refused", errors.Is(err, protocol.InvalidRequest), true)
}

func TestARemovedLogsNameCanBeUsedAgain(t *testing.T) {
	t.Parallel()
	mesh := meshtest.New(t)
	till, office, away := mesh.Join("till", nil), mesh.Join("office", nil), mesh.Join("away", nil)
	send(till.Socket, "old")
	reads(office.Socket, "old")
	reads(away.Socket, "old")
	cursor := page(office.Socket, "").Cursor
	mesh.Stop()
	add(away.Socket, "day", "unsent, and built on the old")
	away.Stop()
	mesh.Start()

	mesh.Do(http.MethodDelete, "/v1/admin/logs/sales", "").OK()
	mesh.Do(http.MethodDelete, "/v1/admin/logs/sales", "").Fails(protocol.NotFound)
	audited(mesh, "admin/log/remove", "", "ok", "sales")
	reads(office.Socket)
	reads(till.Socket)
	meshtest.Equal(t, "the broker's copy", stored(mesh.Socket).Name, "")
	send(till.Socket, "new")
	reads(office.Socket, "new")
	start(away)
	reads(office.Socket, "new", "unsent, and built on the old")
	meshtest.Equal(t, "what follows an old cursor", len(page(office.Socket, "after="+cursor).Changes), 2)
	meshtest.Until(t, "the absent machine catches up", func() bool { return slices.Contains(payloads(page(away.Socket, "").Changes), "new") })
	reads(away.Socket, "unsent, and built on the old", "new")
}

func TestAForgottenLogIsFetchedAgain(t *testing.T) {
	t.Parallel()
	mesh := meshtest.New(t)
	till := mesh.Join("till", nil)
	send(till.Socket, "tea", "cake")
	cursor := page(till.Socket, "").Cursor
	till.Do(http.MethodDelete, sales, "").OK()
	till.Do(http.MethodDelete, sales, "").Fails(protocol.NotFound)
	reads(till.Socket, "tea", "cake")
	meshtest.Equal(t, "what follows a cursor of the earlier copy", len(page(till.Socket, "after="+cursor).Changes), 2)
}
