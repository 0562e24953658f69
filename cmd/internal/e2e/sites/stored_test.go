package sites

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/qmesh/qmesh/broker"
	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
)

const pinWhere = "/v1/admin/secrets/pin/where"

func awaitPin(m *meshtest.Machine, value string) {
	m.T.Helper()
	meshtest.Until(m.T, fmt.Sprintf("%s has the pin %q", m.Config.Name, value), func() bool {
		reply := m.Do(http.MethodGet, "/v1/secrets/pin", "")
		return reply.Status == http.StatusOK && reply.Body == value || reply.Status == http.StatusNotFound && value == ""
	})
}

func TestASecretFollowsTheLabels(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	office, paris, lyon := f.add("office", "", ""), f.add("paris", "site=paris", ""), f.add("lyon", "site=lyon", "")
	office.Do(http.MethodPut, "/v1/secrets/pin", "1").OK()
	meshtest.Contains(t, f.CLI("admin", "secret", "assign", "pin", "--where", "Site = paris").Stderr, "matches site=paris", "read by: office,paris")
	awaitPin(paris, "1")
	lyon.Do(http.MethodGet, "/v1/secrets/pin", "").Fails(protocol.NotFound)
	f.Do(http.MethodDelete, "/v1/admin/secrets/pin/machines/paris", "").Fails(protocol.Conflict)

	waiting, later := f.Pending("waiting"), f.add("later", "site=paris", "")
	f.label("waiting", "site=paris")
	awaitPin(later, "1")
	meshtest.Equal(t, "a pending machine is a reader", strings.Contains(f.Do(http.MethodGet, "/v1/admin/secrets", "").OK().Body, waiting.Config.Name), false)

	f.Do(http.MethodPut, "/v1/admin/secrets/pin/machines/later", "").OK()
	f.label("later", "")
	f.label("paris", "site=lyon")
	office.Do(http.MethodPut, "/v1/secrets/pin", "2").OK()
	awaitPin(later, "2")
	awaitPin(paris, "")

	f.Stop()
	f.Start()
	f.label("lyon", "site=paris")
	awaitPin(lyon, "2")
	meshtest.Contains(t, f.CLI("admin", "secret", "assign", "pin", "--where", "site=lyon").Stderr, "picks 1 approved machine", "replaces site=paris")
	awaitPin(paris, "2")
	awaitPin(lyon, "")
	meshtest.Contains(t, f.CLI("admin", "secret", "list").Stdout, "site=lyon")
	f.CLI("admin", "secret", "unassign", "pin", "--selector")
	awaitPin(paris, "")
	awaitPin(later, "2")
	meshtest.Contains(t, f.Do(http.MethodGet, "/v1/admin/audit?machine=lyon", "").OK().Body, "pin, where site=paris", "no longer picks")
}

func TestASecretTakesOnlyASelectorThatSaysWho(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	office, shop := f.add("office", "", ""), f.add("shop", "", "")
	f.Do(http.MethodPut, pinWhere, `{"where":"site"}`).Fails(protocol.NotFound)
	office.Do(http.MethodPut, "/v1/secrets/pin", "1").OK()
	for _, body := range []string{``, `{}`, `{"where":null}`, `{"where":""}`, `{"where":" "}`, `{"where":"site=$site"}`, `{"where":"a=b=c"}`} {
		f.Do(http.MethodPut, pinWhere, body).Fails(protocol.InvalidRequest)
	}
	// A removal takes the selector along.
	f.Do(http.MethodPut, pinWhere, `{"where":"!site"}`).OK()
	awaitPin(shop, "1")
	f.Do(http.MethodDelete, "/v1/admin/secrets/pin", "").OK()
	office.Do(http.MethodPut, "/v1/secrets/pin", "2").OK()
	meshtest.Equal(t, "the selector", meshtest.Decode[localapi.StoredSecretList](f.Do(http.MethodGet, "/v1/admin/secrets", "")).Secrets[0].Where, "")
	awaitPin(shop, "")
}

func TestALogTellsHowFarItsReadersAre(t *testing.T) {
	t.Parallel()
	f := newFleet(t, func(c *broker.Config) {
		c.Roles = []broker.Role{{Name: "office", Submit: []string{"log/prices"}}, {Name: "till", Provide: []string{"log/prices"}}}
	})
	office, paris, lyon := f.add("office", "", "office"), f.add("paris", "", "till"), f.add("lyon", "", "till")
	f.add("unasked", "", "till")
	f.Do(http.MethodGet, "/v1/admin/logs/prices", "").Fails(protocol.NotFound)
	add := func() { office.Do(http.MethodPost, "/v1/logs/prices/changes?doc=milk", "1").OK() }
	shows := func(want string) {
		t.Helper()
		meshtest.Until(t, "the readers are at "+want, func() bool {
			var readers []string
			for after, more := "", true; more; more = after != "" {
				reply := f.Do(http.MethodGet, "/v1/admin/logs/prices?limit=2&after="+after, "")
				if !reply.Succeeded() {
					return false
				}
				page := meshtest.Decode[localapi.LogProgress](reply)
				for _, r := range page.Progress {
					readers = append(readers, fmt.Sprintf("%s:%d+%d", r.Machine, r.Changes, r.Behind))
				}
				after = page.Next
			}
			return sorted(readers) == want
		})
	}
	add()
	paris.Do(http.MethodGet, "/v1/logs/prices/changes", "").OK()
	lyon.Do(http.MethodGet, "/v1/logs/prices/changes", "").OK()
	shows("lyon:1+0 paris:1+0 unasked:0+1")
	f.switchOff(lyon)
	add()
	add()
	shows("lyon:1+2 paris:3+0 unasked:0+3")
	f.Stop()
	f.Start()
	shows("lyon:1+2 paris:3+0 unasked:0+3")
	rows := strings.Split(f.CLI("admin", "log", "show", "prices").Stdout, "\n")
	meshtest.Contains(t, rows[1], "unasked", "never")
	meshtest.Equal(t, "the next row", strings.Join(strings.Fields(rows[2])[:5], " "), "lyon no 1 2 ready")
}
