// Package rules_test checks who on a host may do what. The container socket makes the tests' own user unprivileged.
package rules_test

import (
	"io"
	"net/http"
	"os"
	"path/filepath"
	"testing"

	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol/host"
	"github.com/qmesh/qmesh/sidecar"
)

func TestMain(m *testing.M) { meshtest.Main(m) }

var me = host.UserName(uint32(os.Geteuid()))

// site is a machine with a printer that answers "print" and "scan" with the name of the calling app.
type site struct {
	*meshtest.Machine
	guest *meshtest.Socket
	url   string
}

func newSite(t *testing.T, rules ...sidecar.AppRule) site {
	t.Helper()
	url := meshtest.App(t, func(w http.ResponseWriter, r *http.Request) {
		for _, app := range r.Header.Values(localapi.HeaderApp) {
			_, _ = io.WriteString(w, app+r.Header.Get(localapi.HeaderToken))
		}
	})
	shop := meshtest.New(t).Join("shop", nil, func(c *sidecar.Config) {
		c.Apps, c.ContainerSocket = rules, filepath.Join(filepath.Dir(c.Socket), "container.sock")
	})
	printer := localapi.Device{Type: "printer", Handlers: []localapi.Handler{{Message: "print", URL: url}, {Message: "scan", URL: url}}}
	shop.Do(http.MethodPut, "/v1/devices/front", meshtest.JSON(printer)).OK()
	return site{shop, meshtest.NewSocket(t, shop.Config.ContainerSocket), url}
}

func (s site) reload(rules ...sidecar.AppRule) {
	s.T.Helper()
	s.Config.Apps = rules
	meshtest.Must(s.T, s.Sidecar.Reload(s.T.Context(), s.Config))
}

func (s site) restart() {
	s.Stop()
	s.guest.CloseIdle()
	s.Start().Reaches(localapi.Connected)
}

func scale(message, url string) string {
	return meshtest.JSON(localapi.Device{Type: "scale", Handlers: []localapi.Handler{{Message: message, URL: url}}})
}
