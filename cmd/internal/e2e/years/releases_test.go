package years

import (
	"archive/zip"
	"bytes"
	"encoding/json"
	"flag"
	"fmt"
	"io/fs"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/qmesh/qmesh/broker"
	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/localapi"
)

// Each archive in testdata holds the state folders of a broker and two sidecars, a backup, and what they answered, as
// one release left them. All of it is made up, keys too. It was made in virtual time, so its certificates never run out.
var release = flag.String("release", "", "add an archive of this name to testdata")

var (
	askBroker  = []string{"machines", "provision-tokens", "api-keys", "users", "logs", "secrets", "audit?limit=12"}
	askSidecar = []string{"devices", "logs", "logs/sales/changes", "logs/sales/heads?doc=monday", "secrets/door-code"}
)

// appURL comes from a run's config and not from the store, and has another port each time.
var appURL = regexp.MustCompile(`http://127\.0\.0\.1:\d+`)

const apiKey = "A6EHv/POEL4dcN0Y50vAmWfk1jCbpQ1fHdyGZBJVMbg="

// releasedStores must come first in the bubble, while the archives' certificates hold.
func releasedStores(t *testing.T, a *app) {
	if *release != "" {
		makeArchive(t, a, filepath.Join("testdata", *release+".zip"))
	}
	time.Sleep(day)
	archives, err := filepath.Glob("testdata/*.zip")
	meshtest.Must(t, err)
	meshtest.Equal(t, "there is an archive", len(archives) > 0, true)
	for _, archive := range archives {
		folder := unpack(t, archive)
		m, office, shop := meshIn(t, a, folder)
		for name, got := range answers(m, office, shop) {
			want, err := os.ReadFile(filepath.Join(folder, "answers", name))
			meshtest.Must(t, err)
			if !holds([]byte(got), appURL.ReplaceAllLiteral(want, []byte(a.url))) {
				t.Errorf("%s: %s is now\n%s\nand was\n%s", archive, name, got, want)
			}
		}
		carriesOn(m, office, shop)

		m, office, shop = meshIn(t, a, unpack(t, archive))
		backup, err := os.ReadFile(filepath.Join(folder, "backup"))
		meshtest.Must(t, err)
		_, err = broker.Restore(t.Context(), m.config, bytes.NewReader(backup), true)
		meshtest.Must(t, err)
		carriesOn(m, office, shop)
	}
}

// meshIn starts nothing. Its config has neither roles nor tokens, so those come from the store.
func meshIn(t *testing.T, a *app, folder string) (m *mesh, office, shop *machine) {
	m = idleMesh(t, a)
	m.config.StateDir, m.config.Roles, m.config.ProvisionTokens = filepath.Join(folder, "broker"), nil, nil
	office, shop = m.add("office"), m.add("shop")
	for _, s := range m.machines {
		s.config.StateDir, s.config.ProvisionToken = filepath.Join(folder, s.config.Name), ""
	}
	return m, office, shop
}

// answers asks each daemon while the others are off.
func answers(m *mesh, office, shop *machine) map[string]string {
	all := make(map[string]string)
	ask := func(name string, socket *listener, prefix string, paths []string) {
		for _, path := range paths {
			all[name+"-"+strings.NewReplacer("/", "-", "?", "-").Replace(path)] = socket.must(m.t, http.MethodGet, prefix+path, "")
		}
	}
	m.on()
	ask("broker", m.socket, "/v1/admin/", askBroker)
	m.off()
	for _, s := range []*machine{office, shop} {
		s.on()
		ask(s.config.Name, s.socket, "/v1/", askSidecar)
		s.off()
	}
	return all
}

// holds reports whether got has all that want has. An object may have gained members.
func holds(got, want json.RawMessage) bool {
	var gotObject, wantObject map[string]json.RawMessage
	var gotList, wantList []json.RawMessage
	switch {
	case json.Unmarshal(want, &wantObject) == nil && json.Unmarshal(got, &gotObject) == nil:
		for key, value := range wantObject {
			if !holds(gotObject[key], value) {
				return false
			}
		}
		return true
	case json.Unmarshal(want, &wantList) == nil && json.Unmarshal(got, &gotList) == nil:
		return slices.EqualFunc(gotList, wantList, holds)
	}
	return bytes.Equal(got, want)
}

// carriesOn shows that the keys are whole: the machines connect, call and renew, the unsent change arrives, and the
// broker opens its escrow for a new machine.
func carriesOn(m *mesh, office, shop *machine) {
	t := m.t
	defer m.allOff()
	m.config.ProvisionTokens = []string{meshtest.Token + "-later"}
	m.on()
	kiosk := m.add("kiosk")
	kiosk.config.ProvisionToken = m.config.ProvisionTokens[0]
	kiosk.on()
	settle()
	m.admin(http.MethodPost, kiosk, "/approve", bothRoles)
	m.socket.must(t, http.MethodPut, "/v1/admin/secrets/door-code/machines/kiosk", "")
	settle()
	meshtest.Equal(t, "the secret in escrow", kiosk.socket.must(t, http.MethodGet, "/v1/secrets/door-code", ""), "4711")

	office.on()
	shop.on()
	settle()
	office.calls(shop, true)
	shop.socket.must(t, http.MethodPost, "/v1/renew", "")
	shop.socket.must(t, http.MethodPost, "/v1/accounts/login", `{"name":"clerk"}`)
	for _, s := range m.machines {
		s.socket.must(t, http.MethodGet, "/v1/logs/sales/changes", "")
		settle()
		var page localapi.ChangeList
		meshtest.Must(t, json.Unmarshal([]byte(s.socket.must(t, http.MethodGet, "/v1/logs/sales/changes", "")), &page))
		var sold []string
		for _, change := range page.Changes {
			sold = append(sold, change.Author+" "+string(change.Payload))
		}
		meshtest.Equal(t, "the log on "+s.config.Name, sold, []string{"office tea", "shop cake", "shop jam"})
	}
}

func makeArchive(t *testing.T, a *app, path string) {
	folder := t.TempDir()
	m, office, shop := meshIn(t, a, folder)
	m.config.Roles = []broker.Role{
		{Name: "till", Submit: []string{"print", "log/sales", "secret/*"}}, {Name: "printer", Provide: []string{"print", "log/sales"}},
	}
	m.on()
	var made localapi.ProvisionToken
	meshtest.Must(t, json.Unmarshal([]byte(m.socket.must(t, http.MethodPost, "/v1/admin/provision-tokens", `{"note":"spring rollout"}`)), &made))
	waiting, stolen := m.add("waiting"), m.add("stolen")
	for _, s := range m.machines {
		s.config.ProvisionToken = made.Token
		s.on()
		settle()
		if s.config.ProvisionToken = ""; s != waiting {
			m.admin(http.MethodPost, s, "/approve", bothRoles)
		}
	}
	m.admin(http.MethodPost, stolen, "/revoke", "")
	for _, step := range []struct {
		socket               *listener
		method, target, body string
	}{
		{m.socket, http.MethodPost, "admin/invites", `{"name":"clinic","roles":["till"],"expires_in":"30d"}`},
		{m.socket, http.MethodPost, "admin/api-keys", fmt.Sprintf(`{"name":"nightly","public_key":%q,"roles":["admin"]}`, apiKey)},
		{m.socket, http.MethodPut, "admin/break-glass/rescue", `{"password":"a made-up password","roles":["admin"]}`},
		{shop.socket, http.MethodPost, "renew", ""},
		{shop.socket, http.MethodPost, "accounts", `{"name":"clerk"}`},
		{shop.socket, http.MethodPut, "devices/back", `{"type":"scanner","handlers":[{"message":"scan","timeout":"5m"}]}`},
		{office.socket, http.MethodPut, "secrets/door-code?escrow=true", "4711"},
		{m.socket, http.MethodPut, "admin/secrets/door-code/machines/shop", ""},
		{office.socket, http.MethodPost, "logs/sales/changes?doc=monday&kind=create", "tea"},
		{shop.socket, http.MethodGet, "logs/sales/changes", ""},
		{shop.socket, http.MethodPost, "logs/sales/changes?doc=monday", "cake"},
	} {
		step.socket.must(t, step.method, "/v1/"+step.target, step.body)
		settle()
	}
	files := map[string]string{"backup": m.socket.must(t, http.MethodGet, "/v1/admin/backup", "")}
	m.off()
	shop.socket.must(t, http.MethodPost, "/v1/logs/sales/changes?doc=monday", "jam")
	m.allOff()

	asked := t.TempDir()
	meshtest.Must(t, os.CopyFS(asked, os.DirFS(folder)))
	for name, text := range answers(meshIn(t, a, private(t, asked))) {
		files[filepath.Join("answers", name)] = text
	}
	meshtest.Must(t, os.Mkdir(filepath.Join(folder, "answers"), 0o700))
	for name, text := range files {
		meshtest.Must(t, os.WriteFile(filepath.Join(folder, name), []byte(text), 0o600))
	}
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	meshtest.Must(t, err)
	archive := zip.NewWriter(file)
	meshtest.Must(t, archive.AddFS(os.DirFS(folder)))
	meshtest.Must(t, archive.Close())
	meshtest.Must(t, file.Close())
}

func unpack(t *testing.T, path string) string {
	archive, err := zip.OpenReader(path)
	meshtest.Must(t, err)
	defer func() { meshtest.Must(t, archive.Close()) }()
	folder := t.TempDir()
	meshtest.Must(t, os.CopyFS(folder, archive))
	return private(t, folder)
}

// private gives back the modes that copying lost.
func private(t *testing.T, folder string) string {
	meshtest.Must(t, filepath.WalkDir(folder, func(path string, _ fs.DirEntry, err error) error {
		meshtest.Must(t, err)
		return os.Chmod(path, 0o700)
	}))
	return folder
}
