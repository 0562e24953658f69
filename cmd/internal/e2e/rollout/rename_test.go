package rollout

import (
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/sidecar"
)

var till = []string{"till"}

// bare leaves a sidecar to "qmesh up".
func bare(c *sidecar.Config) { c.Broker, c.ProvisionToken = nil, "" }

func sender(w http.ResponseWriter, r *http.Request) {
	_, _ = io.WriteString(w, r.Header.Get(localapi.HeaderFrom))
}

// pair returns two machines, each with a device whose type is its first name.
func pair(t *testing.T, a, b hub) (office, shop *meshtest.Machine) {
	t.Helper()
	office, shop = a.Join("office", till), b.Join("shop", till)
	office.Offer("d", "office", "who", meshtest.App(t, sender))
	shop.Offer("d", "shop", "who", meshtest.App(t, sender))
	return office, shop
}

func TestUpStoresAName(t *testing.T) {
	h := newHub(t)
	m := h.Machine("configured", bare).Start()
	m.Do(http.MethodPost, "/v1/up", meshtest.JSON(localapi.Up{Join: h.Config.Listen, Name: "two words"})).Fails(protocol.InvalidRequest)
	m.Do(http.MethodPost, "/v1/up", meshtest.JSON(localapi.Up{Join: h.Config.Listen, Name: "chosen"})).OK()
	m.Stop()
	m.Start()
	meshtest.Until(t, "a code", func() bool { return m.Status().Code != nil })
	h.Do(http.MethodPost, "/v1/admin/codes/"+m.Status().Code.UserCode+"/approve", "{}").OK()
	m.Reaches(localapi.Connected)
	h.becomes(m, "chosen")
	meshtest.Equal(t, "saying it again", m.CLI("up", h.Config.Listen, "--name", "chosen").Status, 0)
	meshtest.Contains(t, m.CLI("up", h.Config.Listen, "--name", "other").Stderr, "is enrolled as chosen", "qmesh admin machine rename chosen other")
}

func TestARenameKeepsAllElse(t *testing.T) {
	h := newHub(t)
	office, shop := pair(t, h, h)
	h.Do(http.MethodPut, "/v1/admin/machines/shop/labels", `{"labels":{"site":"paris"}}`).OK()
	office.Do(http.MethodPut, "/v1/secrets/key", "hush").OK()
	h.Do(http.MethodPut, "/v1/admin/secrets/key/machines/shop", "").OK()
	writes := func(doc, author string) {
		t.Helper()
		shop.Do(http.MethodPost, "/v1/logs/sales/changes?doc="+doc, "sold").OK()
		for _, reader := range []*meshtest.Machine{shop, office} {
			var list localapi.ChangeList
			meshtest.Until(t, "the change is read", func() bool {
				list = meshtest.Decode[localapi.ChangeList](reader.Do(http.MethodGet, "/v1/logs/sales/changes?doc="+doc, ""))
				return len(list.Changes) == 1
			})
			meshtest.Equal(t, "its author", list.Changes[0].Author, author)
		}
	}
	writes("before", "shop")
	office.Call("shop/who", "").OK()
	shop.Call("office/who", "").OK()
	before := h.record("shop")

	meshtest.Contains(t, h.CLI("admin", "machine", "rename", "shop", "Paris-1").Stderr, "becomes paris-1")
	h.becomes(shop, "paris-1")
	after := h.record("paris-1")
	meshtest.Equal(t, "what stays", fmt.Sprint(after.ID, after.Roles, after.Labels, after.Keyring), fmt.Sprint(before.ID, before.Roles, before.Labels, before.Keyring))
	office.Call("paris-1/who", "").OK()
	office.Call("shop/who", "").Fails(protocol.MachineOffline)
	meshtest.Equal(t, "who calls", shop.Call("office/who", "").OK().Body, "paris-1")
	writes("after", "paris-1")

	shop.Stop()
	shop.Start().Reaches(localapi.Connected)
	meshtest.Until(t, "it has its secret", func() bool { return shop.Do(http.MethodGet, "/v1/secrets/key", "").Body == "hush" })
	writes("restarted", "paris-1")
	meshtest.Equal(t, "a warning about the config's name", strings.Contains(shop.Log.String(), "configured="), false)
	h.Join("shop", till)
}

func TestCallsFlowThroughRenames(t *testing.T) {
	h := newHub(t)
	callsFlow(t, h, h)
}

func callsFlow(t *testing.T, a, b hub) {
	t.Helper()
	office, shop := pair(t, a, b)
	release := make(chan struct{})
	shop.Offer("feed", "feed", "tail", meshtest.App(t, func(w http.ResponseWriter, r *http.Request) {
		_, _ = io.WriteString(w, "first\n")
		_ = http.NewResponseController(w).Flush()
		select {
		case <-release:
			_, _ = io.WriteString(w, "last\n")
		case <-r.Context().Done():
		}
	}))

	var callers sync.WaitGroup
	var over atomic.Bool
	defer callers.Wait()
	defer over.Store(true)
	for from, to := range map[*meshtest.Machine]string{office: "@shop/who", shop: "office/who"} {
		for range 2 {
			callers.Go(func() {
				for !over.Load() {
					if reply := from.Call(to, ""); !reply.Succeeded() {
						t.Errorf("a call to %s: %v %s", to, reply.Err, reply.Body)
						return
					}
				}
			})
		}
	}
	id := shop.Status().ID
	for i := range 10 {
		name := fmt.Sprint("shop-", i%3)
		if i%2 == 1 {
			a.rename(id, "overtaken").OK()
		}
		a.rename(id, name).OK()
		b.becomes(shop, name)
	}

	stream, err := office.Open(t.Context(), http.MethodGet, "/v1/to/@feed/tail", nil)
	meshtest.Must(t, err)
	defer stream.Body.Close()
	a.rename(id, "last").OK()
	b.becomes(shop, "last")
	close(release)
	text, err := io.ReadAll(stream.Body)
	meshtest.Must(t, err)
	meshtest.Equal(t, "the stream that was open", string(text), "first\nlast\n")
}

func TestTheNameIsHeldForAMachineThatIsOffline(t *testing.T) {
	h := newHub(t)
	office, shop := pair(t, h, h)
	shop.Stop()
	h.rename("shop", "office").Fails(protocol.Conflict)
	h.rename("shop", "two words").Fails(protocol.InvalidRequest)
	h.rename("shop", "first").OK()
	h.rename("shop", "paris").OK()
	h.Stop()
	h.Start()
	meshtest.Equal(t, "the coming name", h.record("shop").NextName, "paris")
	h.Join("first", till)

	h.rename("office", "paris").Fails(protocol.Conflict)
	h.Do(http.MethodPost, "/v1/admin/invites", `{"name":"paris","replace":true}`).Fails(protocol.Conflict)
	rival := h.enrol("paris", h.token(approving), localapi.Pending)
	h.Do(http.MethodPost, "/v1/admin/machines/"+rival.Status().ID+"/approve", `{"replace":true}`).Fails(protocol.Conflict)

	h.becomes(shop.Start(), "paris")
	meshtest.Until(t, "it is called", func() bool { return office.Call("paris/who", "").Succeeded() })
	meshtest.Equal(t, "the audit log has it", slices.ContainsFunc(h.Audit(), func(e localapi.AuditEvent) bool { return e.Detail == "renamed from shop to paris" }), true)
}

func TestANamesakeThatWaitsIsRenamedAndApproved(t *testing.T) {
	h := newHub(t)
	h.Join("raspberrypi", till)
	second := h.Pending("raspberrypi")
	h.rename(second.Status().ID, "till-2").OK()
	h.becomes(second, "till-2")
	meshtest.Equal(t, "its status", h.record("till-2").Status, "pending")
	h.Approve("till-2", "till")
	second.Reaches(localapi.Connected)
}

func TestARestoredBrokerLearnsTheName(t *testing.T) {
	h := newHub(t)
	office, shop := pair(t, h, h)
	backup := h.backup()
	h.rename("shop", "paris").OK()
	h.becomes(shop, "paris")
	h.restore(backup)
	h.becomes(shop, "paris")
	meshtest.Until(t, "it is called", func() bool { return office.Call("paris/who", "").Succeeded() })

	// Its name is another's by the time that it is back, so it takes the old one again.
	shop.Stop()
	h.restore(backup)
	h.Join("paris", till)
	h.becomes(shop.Start(), "shop")
	meshtest.Until(t, "it is called", func() bool { return office.Call("shop/who", "").Succeeded() })
}
