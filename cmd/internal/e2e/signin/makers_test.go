package signin

import (
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"net/url"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/oauth"
)

const apiKeys = "/v1/admin/api-keys"

func created[Out, In any](b *browser, path string, order In) Out {
	b.t.Helper()
	return decode[Out](b.api(http.MethodPost, path, meshtest.JSON(order)))
}

func decode[T any](r reply) (value T) {
	r.t.Helper()
	meshtest.Must(r.t, json.Unmarshal([]byte(r.is(http.StatusOK).body), &value))
	return value
}

func (b *browser) invite(name string) localapi.ProvisionToken {
	b.t.Helper()
	return created[localapi.ProvisionToken](b, "/v1/admin/invites", localapi.NewInvite{Name: name, Roles: []string{"admin"}})
}

func (b *browser) token(note string) localapi.ProvisionToken {
	b.t.Helper()
	return created[localapi.ProvisionToken](b, tokens, localapi.NewProvisionToken{Note: note})
}

// key makes an API key, and returns a script that is logged in with it.
func (h *hub) key(maker *browser, name string) *browser {
	h.T.Helper()
	key, private := newAPIKey(h.T, "admin")
	key.Name = name
	created[localapi.APIKey](maker, apiKeys, key)
	return h.bearer(h.prove(key, private))
}

func (h *hub) lists(token localapi.ProvisionToken) bool {
	h.T.Helper()
	return strings.Contains(h.Do(http.MethodGet, tokens, "").OK().Body, token.ID)
}

func TestWhatWouldLetAMachineInEndsWithItsMaker(t *testing.T) {
	t.Parallel()
	h := newHub(t)
	ada, bob := h.operator("ada"), h.operator("bob")
	used, open, others := ada.invite("office"), ada.invite("shop"), bob.invite("depot")
	office := h.up("office", used.Join)
	office.Reaches(localapi.Connected)
	auth := created[localapi.AuthToken](ada, "/v1/admin/auth-tokens", struct{}{})
	device, _ := h.applyAs("kiosk")
	ada.api(http.MethodPost, "/v1/admin/codes/"+device.UserCode+"/approve", "").is(http.StatusOK)

	revoked := h.CLI("admin", "user", "revoke", "ada")
	meshtest.Equal(t, "the invite is listed", h.lists(open), false)
	meshtest.Contains(t, revoked.Stderr, "ada is revoked", "shop", "auth tokens that have ended: 1")
	shop := h.up("shop", open.Join)
	meshtest.Until(t, "the invite is refused", func() bool { return strings.Contains(shop.Status().LastError, "token") })
	office.Do(http.MethodPost, "/v1/self-authorize", meshtest.JSON(map[string]string{"token": auth.Token})).Fails(protocol.InvalidToken)
	_, err := h.poll(device)
	meshtest.Equal(t, "the approval of the code has ended", errors.Is(err, oauth.Expired), true)
	h.audited("invite " + open.ID + " ends with its maker, operator ada")

	h.setRoles("ada", "admin")
	meshtest.Equal(t, "the invite is back", h.lists(open), false)
	h.up("depot", others.Join).Reaches(localapi.Connected)
	office.Do(http.MethodGet, machines, "").OK()
}

func TestEveryKindOfMakerTakesItsInvitesAlong(t *testing.T) {
	t.Parallel()
	h := newHub(t)
	ada := h.operator("ada")
	ends := func(invite localapi.ProvisionToken, method, path, body string) {
		t.Helper()
		meshtest.Equal(t, "it is listed before "+path, h.lists(invite), true)
		h.Do(method, path, body).OK()
		meshtest.Equal(t, "it is listed after "+path, h.lists(invite), false)
	}
	byMachine := func(name string) localapi.ProvisionToken {
		return meshtest.Decode[localapi.ProvisionToken](h.Join(name, []string{"admin"}).Do(http.MethodPost, "/v1/admin/invites", `{"name":"shop"}`))
	}
	hubs, adas := h.invite(localapi.NewInvite{Name: "shop"}), ada.invite("shop")
	ends(h.key(ada, "ci").invite("shop"), http.MethodDelete, apiKeys+"/ci", "")
	ends(byMachine("one"), http.MethodPost, machines+"/one/revoke", "")
	ends(byMachine("two"), http.MethodDelete, machines+"/two", "")
	ends(byMachine("three"), http.MethodPost, machines+"/"+h.Pending("three").Status().ID+"/approve", `{"replace":true}`)
	h.Do(http.MethodDelete, "/v1/admin/users/ada/sessions", "").OK()
	ends(adas, http.MethodDelete, "/v1/admin/users/ada", "")
	meshtest.Equal(t, "the hub's own is listed", h.lists(hubs), true)
}

func TestARevocationListsTokensAndKeysAndOffersToEndThem(t *testing.T) {
	t.Parallel()
	h := newHub(t)
	ada, bob := h.operator("ada"), h.operator("bob")
	script, bobs := h.key(ada, "deploy"), h.key(bob, "bobs-key")
	second := h.key(script, "offspring")
	own, scripts, invite, others := ada.token("spring"), second.token("by a script"), second.invite("shop"), bob.token("autumn")

	revoked := h.CLI("admin", "user", "revoke", "ada")
	meshtest.Equal(t, "the exit status", revoked.Status, 0)
	meshtest.Contains(t, revoked.Stdout+revoked.Stderr, own.ID, scripts.ID, invite.ID, "deploy", "offspring", "--all")
	meshtest.Equal(t, "it lists another's", strings.Contains(revoked.Stdout, others.ID) || strings.Contains(revoked.Stdout, "bobs-key"), false)
	h.operator("desk", "desk").api(http.MethodPost, "/v1/admin/users/ada/revoke", `{"all":true}`).is(http.StatusForbidden)
	script.get(machines).is(http.StatusOK)

	meshtest.Equal(t, "the exit status", h.CLI("admin", "user", "revoke", "ada", "--all").Status, 0)
	script.get(machines).is(http.StatusUnauthorized)
	second.get(machines).is(http.StatusUnauthorized)
	bobs.get(machines).is(http.StatusOK)
	meshtest.Equal(t, "which are listed", []bool{h.lists(own), h.lists(scripts), h.lists(invite), h.lists(others)}, []bool{false, false, false, true})

	eve := h.operator("eve")
	meshtest.Contains(t, eve.submit("/operators/users/bob/revoke", url.Values{}).is(http.StatusOK).body, others.ID, "bobs-key", `name="all"`)
	eve.submit("/operators/users/bob/revoke", url.Values{"all": {""}}).is(http.StatusSeeOther)
	bobs.get(machines).is(http.StatusUnauthorized)
	meshtest.Equal(t, "the token is listed", h.lists(others), false)
}

// heldBack is a body whose sender does something else once the server has asked for it.
type heldBack struct {
	io.Reader
	meanwhile func()
}

func (h heldBack) Read(p []byte) (int, error) {
	h.meanwhile()
	return h.Reader.Read(p)
}

func TestABodyThatIsHeldBackUntilAfterARevocationDoesNothing(t *testing.T) {
	t.Parallel()
	h := newHub(t)
	h.transport.ExpectContinueTimeout = time.Hour
	for name, order := range map[string]struct{ path, body, kind string }{
		"ada": {"/v1/admin/invites", `{"name":"backdoor"}`, "application/json"},
		"bob": {"/tokens/invite", "name=backdoor", "application/x-www-form-urlencoded"},
	} {
		b := h.operator(name)
		post := func(meanwhile func()) {
			b.send(http.MethodPost, order.path, heldBack{strings.NewReader(order.body), sync.OnceFunc(meanwhile)},
				"Expect", "100-continue", "Content-Type", order.kind, "X-CSRF-Token", b.cookies[csrfCookie])
		}
		invites := func() int { return strings.Count(h.Do(http.MethodGet, tokens, "").OK().Body, "backdoor") }
		post(func() {})
		meshtest.Equal(t, "the invites of "+name, invites(), 1)
		post(func() { h.Do(http.MethodPost, "/v1/admin/users/"+name+"/revoke", "") })
		meshtest.Equal(t, "the invites after the revocation of "+name, invites(), 0)
	}
}
