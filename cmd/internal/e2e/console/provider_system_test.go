//go:build system

package console

import (
	"log/slog"
	"net/http/httptest"
	"os"
	"path/filepath"
	"testing"

	"github.com/zitadel/oidc/v3/example/server/exampleop"
	"github.com/zitadel/oidc/v3/example/server/storage"

	"github.com/qmesh/qmesh/broker"
	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/protocol/pki"
)

// people are the provider's users, by their names.
type people map[string]*storage.User

func (p people) GetUserByID(id string) *storage.User         { return p[id] }
func (p people) GetUserByUsername(name string) *storage.User { return p[name] }
func (people) ExampleClientID() string                       { return "service" }

func (p people) with(name, first, last, email string) people {
	p[name] = &storage.User{ID: name, Username: name, Password: password, FirstName: first, LastName: last, Email: email}
	return p
}

// withProvider runs a real OpenID provider. It knows no groups, so a user's name stands for one: ann is an admin.
func withProvider(t *testing.T, users people) (*httptest.Server, func(*broker.Config)) {
	server := httptest.NewUnstartedServer(nil)
	t.Cleanup(server.Close)
	return server, func(c *broker.Config) {
		issuer, caFile := "https://"+server.Listener.Addr().String()+"/", filepath.Join(meshtest.Folder(t), "provider.pem")
		clients := map[string]*storage.Client{"qmesh": storage.WebClient("qmesh", "secret", "https://"+c.Listen+"/login/callback")}
		server.Config.Handler = exampleop.SetupServer(issuer, storage.NewStorageWithClients(users, clients), slog.New(slog.DiscardHandler), false)
		server.StartTLS()
		meshtest.Must(t, os.WriteFile(caFile, pki.EncodeCertificates(server.Certificate()), 0o600))
		c.Web.OIDC = []broker.Provider{{
			Name: "Acme SSO", Issuer: issuer, ClientID: "qmesh", ClientSecret: "secret", CAFile: caFile,
			GroupsClaim: "preferred_username", Groups: []broker.Group{{Name: "ann", Roles: []string{"admin"}}},
		}}
	}
}
