//go:build system

package hubstore

import (
	"crypto/rand"
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/localapi"
)

func TestMain(m *testing.M) { meshtest.Main(m) }

const (
	tokens = "/v1/admin/provision-tokens"
	backup = "/v1/admin/backup"
)

func revoke(admin *meshtest.Socket, machine string) meshtest.Reply {
	return admin.Do(http.MethodPost, "/v1/admin/machines/"+machine+"/revoke", "")
}

func health(hub *meshtest.Socket) meshtest.Reply { return hub.Do(http.MethodGet, "/v1/health", "") }

func isRevoked(admin *meshtest.Socket, machine string) bool {
	admin.T.Helper()
	return slices.ContainsFunc(admin.Machines(), func(m localapi.Machine) bool { return m.Name == machine && m.Status == "revoked" })
}

// outcomes returns those of the latest audit events with an action, the newest first.
func outcomes(admin *meshtest.Socket, action string) (found []string) {
	admin.T.Helper()
	for _, event := range meshtest.Decode[localapi.AuditLog](admin.Do(http.MethodGet, "/v1/admin/audit?order=newest", "")).Events {
		if event.Action == action {
			found = append(found, event.Outcome)
		}
	}
	return found
}

// putSecret writes a new value of a size.
func putSecret(m *meshtest.Machine, name string, size int) meshtest.Reply {
	return m.Do(http.MethodPut, "/v1/secrets/"+name, strings.Repeat(rand.Text(), size/26+1)[:size])
}

// firstRefusal repeats a request, and returns the first reply that is no success.
func firstRefusal(t *testing.T, most int, request func(i int) meshtest.Reply) meshtest.Reply {
	t.Helper()
	for i := range most {
		if reply := request(i); !reply.Succeeded() {
			return reply
		}
	}
	t.Fatalf("none of %d requests was refused", most)
	return meshtest.Reply{}
}
