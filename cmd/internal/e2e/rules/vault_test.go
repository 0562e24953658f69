package rules_test

import (
	"bufio"
	"context"
	"net/http"
	"strings"
	"testing"

	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/sidecar"
)

func TestWithNoRuleLogsAreForAllAndSecretsForThePrivileged(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	s.guest.Do(http.MethodPost, "/v1/logs/sales/changes?doc=a", "").OK()
	s.guest.Do(http.MethodGet, "/v1/logs/sales/changes", "").OK()
	s.guest.Do(http.MethodDelete, "/v1/logs/sales", "").Fails(protocol.NotAllowed)
	s.Do(http.MethodPut, "/v1/secrets/tls", "a key").OK()
	for _, name := range []string{"tls", "none"} {
		s.guest.Do(http.MethodGet, "/v1/secrets/"+name, "").Fails(protocol.NotAllowed)
		s.guest.Do(http.MethodPut, "/v1/secrets/"+name, "mine").Fails(protocol.NotAllowed)
	}
	meshtest.Equal(t, "the secret", s.Do(http.MethodGet, "/v1/secrets/tls", "").OK().Body, "a key")
}

func TestARuleOpensTheLogsAndSecretsThatItNames(t *testing.T) {
	t.Parallel()
	s := newSite(t, sidecar.AppRule{User: me, Call: []string{"*"}, Logs: []string{"sales*"}, Secrets: []string{"card"}})
	ctx, cancel := context.WithTimeout(t.Context(), meshtest.Patience)
	defer cancel()
	events, err := s.guest.Open(ctx, http.MethodGet, "/v1/events", nil)
	meshtest.Must(t, err)
	defer events.Body.Close()

	s.Do(http.MethodPost, "/v1/logs/wages/changes?doc=a", "").OK()
	s.Do(http.MethodPut, "/v1/secrets/wages", "a key").OK()
	for _, route := range []string{"POST logs/wages/changes", "GET logs/wages/changes", "GET logs/wages/heads", "GET secrets/wages", "PUT secrets/wages", "GET secrets/sales", "GET logs/card/changes"} {
		method, path, _ := strings.Cut(route, " ")
		s.guest.Do(method, "/v1/"+path+"?doc=a", "").Fails(protocol.NotAllowed)
	}
	s.guest.Do(http.MethodPost, "/v1/logs/sales-1/changes?doc=a", "").OK()
	s.guest.Do(http.MethodPut, "/v1/secrets/card", "a pin").OK()
	meshtest.Equal(t, "the secret", s.guest.Do(http.MethodGet, "/v1/secrets/card", "").OK().Body, "a pin")
	logs := meshtest.Decode[localapi.LogList](s.guest.Do(http.MethodGet, "/v1/logs", "")).Logs
	meshtest.Equal(t, "it sees only its log", len(logs) == 1 && logs[0].Name == "sales-1", true)
	for lines, told := bufio.NewScanner(events.Body), ""; !strings.Contains(told, "sales-1") || !strings.Contains(told, `"card"`); told += lines.Text() {
		meshtest.Equal(t, "its own events come, and no others", lines.Scan() && !strings.Contains(lines.Text(), "wages"), true)
	}

	s.reload(sidecar.AppRule{User: me, Call: []string{"*"}})
	s.guest.Do(http.MethodGet, "/v1/secrets/card", "").Fails(protocol.NotAllowed)
	s.guest.Do(http.MethodGet, "/v1/logs/sales-1/changes", "").Fails(protocol.NotAllowed)
}
