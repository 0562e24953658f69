package rollout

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

const approving = `{"roles":["till"],"labels":{"Site":"Paris"},"approve":true,"expires_in":"1h"}`

func TestATokenGivesItsTerms(t *testing.T) {
	h := newHub(t)
	made := h.CLI("admin", "token", "create", "--roles", "till", "--site", "paris", "--label", "tier=gold", "--approve", "--expires", "7d", "--max-uses", "5")
	m := h.Machine("unused", bare).Start()
	meshtest.Contains(t, m.CLI("up", strings.TrimSpace(made.Stdout), "--name", "Till-1", "--wait").Stderr, "till-1 is connected")
	meshtest.Equal(t, "the standing", fmt.Sprint(m.Status().Roles, m.Status().Labels.String()), "[till]site=paris,tier=gold")
	meshtest.Contains(t, h.CLI("admin", "token", "list").Stdout, "1/5", "site=paris,tier=gold")

	h.enrol("till-2", h.token(`{"roles":["till"],"labels":{"site":"lyon"}}`), localapi.Pending)
	meshtest.Contains(t, h.CLI("admin", "machine", "approve", "--where", "site=lyon", "--yes").Stderr, "is approved, with the roles till and the labels site=lyon")
}

func TestBadTermsAreRefused(t *testing.T) {
	h := newHub(t)
	for order, cause := range map[string]string{
		`{"approve":true}`: "an end or a count",
		`{"approve":true,"max_uses":0,"expires_in":"1h"}`: "above zero",
		`{"expires_in":"0s"}`:                             "above zero",
		`{"expires_in":"3M"}`:                             "ambiguous",
		`{"max_uses":-1}`:                                 "max_uses",
		`{"roles":["admin"],"max_uses":1}`:                "admin rights",
		`{"roles":["tilll"]}`:                             "tilll",
		`{"labels":{"site":"two words"}}`:                 "two words",
	} {
		meshtest.Contains(t, h.Do(http.MethodPost, tokens, order).Fails(protocol.InvalidRequest).Message, cause)
	}
}

func TestTermsNeedTheirRights(t *testing.T) {
	h := newHub(t, func(c *broker.Config) {
		for name, right := range map[string]string{"maker": "token/create", "approver": "client/auth", "labeller": "client/set-labels"} {
			c.Roles = append(c.Roles, broker.Role{Name: name, Submit: []string{"admin/" + right}})
		}
	})
	m := h.Join("desk", nil)
	orders := []string{`{"max_uses":1}`, `{"roles":["till"]}`, `{"labels":{"site":"a"}}`, `{"approve":true,"max_uses":1}`}
	for roles, want := range map[string]string{
		"maker": "yes no no no", "maker approver": "yes yes no no", "maker labeller": "yes no yes no", "maker approver labeller": "yes yes yes yes",
	} {
		h.Approve("desk", strings.Fields(roles)...)
		for i, allowed := range strings.Fields(want) {
			if reply := m.Do(http.MethodPost, tokens, orders[i]); allowed == "yes" {
				reply.OK()
			} else {
				reply.Fails(protocol.NotAllowed)
			}
		}
	}
}

func TestTheCountHoldsInARace(t *testing.T) { raceForUses(t, newHub(t)) }

func raceForUses(t *testing.T, hubs ...hub) {
	t.Helper()
	token := hubs[0].token(`{"approve":true,"max_uses":3}`)
	var machines []*meshtest.Machine
	for i := range 8 {
		machines = append(machines, hubs[i%len(hubs)].start(fmt.Sprint("till-", i), token))
	}
	connected := 0
	for _, m := range machines {
		meshtest.Until(t, "it is in, or told why not", func() bool {
			status := m.Status()
			if status.State == localapi.Connected {
				connected++
			}
			return status.State == localapi.Connected || strings.Contains(status.LastError, "is used up")
		})
	}
	meshtest.Equal(t, "connected, recorded and counted", []int{connected, len(hubs[0].Machines()), hubs[0].listed(token).Uses}, []int{3, 3, 3})
}

func TestPastItsEndATokenSaysSo(t *testing.T) {
	h := newHub(t)
	token := h.token(`{"approve":true,"expires_in":"1ms"}`)
	meshtest.Until(t, "it has ended", func() bool { return h.listed(token).Ended != "" })
	h.Stop()
	h.Start()
	fails(h.start("late", token), "token "+token.ID+" expired at")
	meshtest.Equal(t, "machines", len(h.Machines()), 0)
}

func TestATokenTakesNoNameThatIsHeld(t *testing.T) {
	h := newHub(t)
	token := h.token(approving)
	first, second := h.enrol("till", token, localapi.Connected), h.enrol("till", token, localapi.Pending)
	h.Do(http.MethodPost, "/v1/admin/machines/"+second.Status().ID+"/revoke", "").OK()
	meshtest.Equal(t, "it approves, having never let that one in", h.listed(token).Approve, true)
	meshtest.Equal(t, "the holder", h.record("till").ID, first.Status().ID)
}

func TestATokenGivesNoRoleThatHasBecomeAnAdmins(t *testing.T) {
	h := newHub(t)
	token := h.token(approving)
	h.Stop()
	h.Config.Roles[0].Submit = []string{"admin/client/list"}
	h.Start()
	h.enrol("till", token, localapi.Pending)
	meshtest.Equal(t, "its roles", h.record("till").Roles, []string{})
	meshtest.Contains(t, h.Log.String(), "the role till has admin rights")
	list := h.CLI("admin", "token", "list")
	meshtest.Contains(t, list.Stdout+list.Stderr, " withheld ", "admin rights or are not defined: till")
}

func TestApproveGoesOff(t *testing.T) {
	t.Parallel()
	says := func(h hub, args ...string) {
		h.T.Helper()
		meshtest.Contains(h.T, h.CLI(append([]string{"admin", "machine"}, args...)...).Stderr, "approve is switched off")
	}
	for name, act := range map[string]func(h hub){
		"revoked": func(h hub) { says(h, "revoke", "till") },
		"removed": func(h hub) { says(h, "remove", "till") },
		"replaced by an approval": func(h hub) {
			h.Pending("till")
			says(h, "approve", "till", "--replace")
		},
		"replaced by an invite": func(h hub) {
			h.enrol("till", meshtest.Decode[localapi.ProvisionToken](h.Do(http.MethodPost, "/v1/admin/invites", `{"name":"till","replace":true}`)), localapi.Connected)
		},
		"its maker revoked": func(h hub) { says(h, "revoke", "desk") },
		"restored":          func(h hub) { meshtest.Equal(h.T, "tokens", h.restore(h.backup()).ApproveOff, 1) },
	} {
		t.Run(name, func(t *testing.T) {
			h := newHub(t)
			token := meshtest.Decode[localapi.ProvisionToken](h.Join("desk", []string{"admin"}).Do(http.MethodPost, tokens, approving))
			h.enrol("till", token, localapi.Connected)
			act(h)
			now := h.listed(token)
			meshtest.Equal(t, "approve, and a reason", []bool{now.Approve, now.ApproveOff != ""}, []bool{false, true})
			meshtest.Contains(t, h.CLI("admin", "token", "list").Stderr, now.ApproveOff)
			meshtest.Contains(t, fmt.Sprint(h.Audit()), now.ApproveOff)
			if name != "restored" { // the broker is stopped for that
				meshtest.Contains(t, h.Log.String(), now.ApproveOff)
			}
			h.enrol("thief", token, localapi.Pending)
		})
	}
}
