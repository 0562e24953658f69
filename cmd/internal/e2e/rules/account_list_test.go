package rules

import (
	"net/http"
	"path/filepath"
	"testing"

	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/sidecar"
)

func TestAnAppListsOnlyItsOwnAccounts(t *testing.T) {
	t.Parallel()
	shop := meshtest.New(t).Join("shop", nil, func(c *sidecar.Config) { c.ContainerSocket = filepath.Join(filepath.Dir(c.Socket), "container.sock") })
	guest := meshtest.NewSocket(t, shop.Config.ContainerSocket)
	seenBy := func(socket *meshtest.Socket, token string) (names []string) {
		accounts, err := (&localapi.Client{Socket: socket.Path, Token: token}).Accounts(t.Context())
		meshtest.Must(t, err)
		for _, account := range accounts {
			names = append(names, account.Name)
		}
		return names
	}
	meshtest.Contains(t, shop.CLI("account", "list").Stderr, "qmesh account create")
	meshtest.Equal(t, "an empty list", shop.Do(http.MethodGet, "/v1/accounts", "").OK().Body, `{"accounts":[]}`+"\n")
	shop.Do(http.MethodPost, "/v1/accounts", `{"name":"till"}`).OK()
	shop.Do(http.MethodPost, "/v1/accounts", `{"name":"back"}`).OK()
	guest.Do(http.MethodPost, "/v1/accounts", `{"name":"scripts"}`).OK()
	login := meshtest.Decode[localapi.Login](shop.Do(http.MethodPost, "/v1/accounts/login", `{"name":"till"}`))

	meshtest.Equal(t, "root's", seenBy(shop.Socket, ""), []string{"back", "scripts", "till"})
	meshtest.Equal(t, "the guest's", seenBy(guest, ""), []string{"scripts"})
	meshtest.Equal(t, "with a login", seenBy(guest, login.Token), []string{"scripts", "till"})
	meshtest.Contains(t, shop.CLI("account", "list").Stdout, "MADE-BY", "scripts", "container:")
}
