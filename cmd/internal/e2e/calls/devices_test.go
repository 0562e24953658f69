package calls

import (
	"encoding/pem"
	"io"
	"io/fs"
	"log"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
)

func TestDevicesAreKeptOverRestarts(t *testing.T) {
	t.Parallel()
	mesh := meshtest.New(t)
	office, shop := mesh.Join("office", nil), mesh.Pending("shop")
	list := func() []localapi.Device {
		return meshtest.Decode[localapi.DeviceList](shop.Do(http.MethodGet, "/v1/devices", "")).Devices
	}
	meshtest.Equal(t, "the devices", list(), []localapi.Device{})
	front := localapi.Device{Name: "front", Type: "printer", Handlers: []localapi.Handler{
		{Message: "print", URL: meshtest.App(t, meshtest.Echo), Timeout: protocol.Duration(meshtest.Patience)}, {Message: "scan"},
	}}
	meshtest.Equal(t, "before approval", shop.Do(http.MethodPut, "/v1/devices/front", meshtest.JSON(front)).Status, 202)
	mesh.Approve("shop")
	shop.Reaches(localapi.Connected)
	meshtest.Equal(t, "after approval", shop.Do(http.MethodPut, "/v1/devices/back", `{"type":"scale","handlers":[{"message":"weigh"}]}`).Status, 200)
	office.Call("@printer/print", "").OK()
	meshtest.Equal(t, "deleting", shop.Do(http.MethodDelete, "/v1/devices/back", "").Status, 204)
	shop.Do(http.MethodDelete, "/v1/devices/back", "").Fails(protocol.DeviceNotFound)
	office.Call("shop:back/weigh", "").Fails(protocol.DeviceNotFound)

	shop.Stop()
	shop.Start().Reaches(localapi.Connected)
	meshtest.Equal(t, "the devices", list(), []localapi.Device{front})
	office.Call("@printer/print", "").OK()
}

func TestABadDeviceIsRefusedByItsPart(t *testing.T) {
	t.Parallel()
	shop := meshtest.New(t).Join("shop", nil)
	handlers := func(list string) string { return `{"type":"printer","handlers":[` + list + `]}` }
	for body, part := range map[string]string{
		"": "type", "{": "JSON", "[]": "object", `{"type":7}`: `"type"`, `{"typo":1}`: "typo", handlers(""): "handlers",
		`{"name":"other"}`: "name", handlers(`{"message":"a"}`) + "{}": "more follows", handlers(`{}`): "message type",
		handlers(`{"message":"a"},{"message":"a"}`): "two handlers", handlers(`{"message":"a","timeout":5}`): "timeout",
		handlers(`{"message":"a","timeout":"soon"}`): "soon", handlers(`{"message":"a","url":"ftp://127.0.0.1"}`): "url",
	} {
		meshtest.Contains(t, shop.Do(http.MethodPut, "/v1/devices/front", body).Fails(protocol.InvalidRequest).Message, part)
	}
	shop.Do(http.MethodPut, "/v1/devices/-x", handlers(`{"message":"a"}`)).Fails(protocol.InvalidRequest)
	large := shop.Do(http.MethodPut, "/v1/devices/front", strings.Repeat(" ", protocol.MaxJSONSize+1))
	meshtest.Contains(t, large.Fails(protocol.TooLarge).Message, "1MiB")
	meshtest.Equal(t, "the devices", shop.Do(http.MethodGet, "/v1/devices", "").Body, "{\"devices\":[]}\n")
}

func TestAHandlerOnAUnixSocketThatIsNeverTheSidecarsOwn(t *testing.T) {
	t.Parallel()
	office, shop := pullingPair(t)
	folder := meshtest.Folder(t)
	app, link := filepath.Join(folder, "app.sock"), filepath.Join(folder, "link.sock")
	unixApp(t, app, func(w http.ResponseWriter, r *http.Request) { _, _ = io.WriteString(w, r.RequestURI) })
	for suffix, want := range map[string]string{"": "/7", ":/jobs": "/jobs/7"} {
		shop.Offer("front", "printer", "print", "unix://"+app+suffix)
		meshtest.Equal(t, "the path", office.Call("@printer/print/7", "").OK().Body, want)
	}

	shop.Offer("front", "printer", "print", "unix://"+link)
	meshtest.Must(t, os.Symlink(shop.Path, link))
	refusal := office.Do(http.MethodGet, "/v1/to/@printer/print/v1/status", "").Fails(protocol.HandlerUnreachable)
	meshtest.Contains(t, refusal.Message, "own sockets")
	for _, path := range []string{shop.Path, link} {
		device := localapi.Device{Type: "printer", Handlers: []localapi.Handler{{Message: "print", URL: "unix://" + path + ":/v1"}}}
		shop.Do(http.MethodPut, "/v1/devices/front", meshtest.JSON(device)).Fails(protocol.InvalidRequest)
	}
}

// The trusted sidecar is a process, since a program reads its roots once, from its environment.
func TestAHandlerByHTTPSIsVerified(t *testing.T) {
	t.Parallel()
	app := httptest.NewUnstartedServer(http.HandlerFunc(meshtest.Echo))
	app.Config.ErrorLog = log.New(io.Discard, "", 0)
	app.StartTLS()
	t.Cleanup(app.Close)
	mesh := meshtest.New(t)
	office, shop := mesh.Join("office", nil), meshtest.NewSidecar(t, "shop", mesh.Config.Listen, "")
	roots := filepath.Join(shop.Folder, "roots.pem")
	meshtest.Must(t, os.WriteFile(roots, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: app.Certificate().Raw}), 0o600))
	shop.Env = []string{"SSL_CERT_FILE=" + roots}
	shop.Start().Reaches(localapi.Pending)
	mesh.Approve("shop")
	shop.Reaches(localapi.Connected)

	shop.Offer("front", "printer", "print", app.URL)
	for _, size := range []int{1, 1 << 20, 1} {
		meshtest.Equal(t, "the answer is intact", office.Call("shop/print", noise(size)).OK().Body == noise(size), true)
	}
	office.Offer("front", "printer", "print", app.URL)
	meshtest.Contains(t, shop.Call("office/print", "").Fails(protocol.HandlerUnreachable).Message, "certificate")
}

func TestStateIsPrivateAndTheSocketIsForItsGroup(t *testing.T) {
	t.Parallel()
	mesh := meshtest.New(t)
	shop := mesh.Join("shop", nil)
	socket, err := os.Stat(shop.Path)
	meshtest.Must(t, err)
	meshtest.Equal(t, "the socket's mode", socket.Mode(), fs.ModeSocket|0o660)
	for _, folder := range []string{shop.Config.StateDir, mesh.Config.StateDir} {
		files, err := filepath.Glob(folder + "/*")
		meshtest.Must(t, err)
		meshtest.Equal(t, "there are files", len(files) > 0, true)
		for _, path := range append(files, folder) {
			info, err := os.Stat(path)
			meshtest.Must(t, err)
			meshtest.Equal(t, "what others may do with "+path, info.Mode()&0o077, 0)
		}
	}
}
