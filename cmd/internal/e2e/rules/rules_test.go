package rules_test

import (
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strconv"
	"testing"

	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/sidecar"
)

func TestARuleAllowsWhatItNamesAndNothingElse(t *testing.T) {
	t.Parallel()
	for name, rule := range map[string]sidecar.AppRule{
		"user": {User: me}, "user's number": {User: strconv.Itoa(os.Geteuid())}, "group": {Group: strconv.Itoa(os.Getegid())}, "account": {Account: "till"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			rule.Call, rule.Handle = []string{"print"}, []string{"weigh*"}
			s := newSite(t, rule)
			var as []string
			if rule.Account != "" {
				create(s.Socket, "till", true).OK()
				s.guest.Call("@printer/print", "").Fails(protocol.NotAllowed)
				as = login(s.guest, "till")
			}
			s.guest.Call("@printer/print", "", as...).OK()
			s.guest.Call("@printer/scan", "", as...).Fails(protocol.NotAllowed)
			s.guest.Do(http.MethodPost, "/v1/all/@printer/scan", "", as...).Fails(protocol.NotAllowed)
			seen := meshtest.Decode[localapi.MeshDeviceList](s.guest.Do(http.MethodGet, "/v1/mesh/devices", "", as...))
			meshtest.Equal(t, "the messages that it sees", seen.Devices[0].Messages, []string{"print"})
			s.guest.Do(http.MethodPut, "/v1/devices/back", scale("print", s.url), as...).Fails(protocol.NotAllowed)
			s.guest.Do(http.MethodPut, "/v1/devices/back", scale("weigh-fast", s.url), as...).OK()
			s.Call("@scale/weigh-fast", "").OK()
		})
	}
}

func TestAReloadTakesAndGivesRights(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	s.guest.Call("@printer/print", "").OK()
	s.guest.Do(http.MethodPut, "/v1/devices/back", scale("weigh", s.url)).OK()

	s.reload(sidecar.AppRule{User: "someone-else", Call: []string{"*"}, Handle: []string{"*"}})
	s.guest.Call("@printer/print", "").Fails(protocol.NotAllowed)
	s.Call("@printer/print", "").OK()
	s.Call("shop/weigh", "").Fails(protocol.NotAllowed)

	s.Config.Apps = []sidecar.AppRule{{Call: []string{"*"}}}
	meshtest.Equal(t, "a rule for nobody is refused", s.Sidecar.Reload(t.Context(), s.Config) != nil, true)
	s.guest.Call("@printer/print", "").Fails(protocol.NotAllowed)

	s.reload()
	s.guest.Call("@printer/print", "").OK()
	s.Call("@scale/weigh", "").OK()
}

func TestTheHandlerLearnsTheAppAndNotItsToken(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	create(s.Socket, "till", true).OK()
	create(s.guest, "own", true).OK()
	meshtest.Equal(t, "a user", s.Call("@printer/print", "", localapi.HeaderApp, "forged").OK().Body, me)
	for want, as := range map[string][]string{
		"container:" + me: nil, "account:till": login(s.guest, "till"), "account:container:" + me + "/own": login(s.guest, "own"),
	} {
		meshtest.Equal(t, "the app", s.guest.Call("@printer/print", "", as...).OK().Body, want)
	}
}

func TestNobodyIsSpecialOnTheContainerSocket(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	for _, route := range []string{"up", "self-authorize", "renew", "reset", "admin/auth-tokens"} {
		s.guest.Do(http.MethodPost, "/v1/"+route, "{}").Fails(protocol.NotAllowed)
	}
	s.guest.Do(http.MethodDelete, "/v1/devices/front", "").Fails(protocol.NotAllowed)

	create(s.Socket, "scripts", false).OK()
	s.guest.Do(http.MethodPost, "/v1/accounts/login", `{"name":"scripts"}`).Fails(protocol.Unauthenticated)
	s.guest.Do(http.MethodPost, "/v1/accounts/password", `{"name":"scripts"}`).Fails(protocol.Unauthenticated)
	s.guest.Do(http.MethodDelete, "/v1/accounts/scripts", "").Fails(protocol.NotAllowed)
	s.Do(http.MethodPost, "/v1/accounts/login", `{"name":"scripts"}`).OK()

	path := filepath.Join(meshtest.Folder(t), "app.sock")
	listener, err := net.Listen("unix", path)
	meshtest.Must(t, err)
	defer listener.Close()
	s.guest.Do(http.MethodPut, "/v1/devices/back", scale("weigh", "unix://"+path)).OK()
	meshtest.Contains(t, s.Call("@scale/weigh", "").Fails(protocol.HandlerUnreachable).Message, "privileged")
}

func TestTakingAnAccountsNameGainsNothing(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	create(s.guest, "early", true).OK()
	squatter := login(s.guest, "early")
	s.reload(sidecar.AppRule{Account: "early", Call: []string{"*"}}, sidecar.AppRule{Account: "late", Call: []string{"*"}})
	create(s.guest, "late", true).Fails(protocol.NotAllowed)
	s.guest.Call("@printer/print", "", squatter...).Fails(protocol.NotAllowed)

	create(s.Socket, "early", true).Fails(protocol.Conflict)
	s.Do(http.MethodDelete, "/v1/accounts/early", "").OK()
	create(s.Socket, "early", true).OK()
	s.guest.Call("@printer/print", "", squatter...).Fails(protocol.Unauthenticated)
	s.guest.Call("@printer/print", "", login(s.guest, "early")...).OK()
}
