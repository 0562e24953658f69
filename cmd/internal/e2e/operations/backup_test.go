package operations

import (
	"bytes"
	"errors"
	"io/fs"
	"maps"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/qmesh/qmesh/broker"
	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
)

func TestMachinesReturnToARestoredBroker(t *testing.T) {
	t.Parallel()
	mesh := meshtest.New(t)
	office, shop := mesh.Pair(meshtest.Echo)
	authToken := func() string {
		return meshtest.JSON(localapi.SelfAuthorize{Token: meshtest.Decode[localapi.AuthToken](mesh.Do(http.MethodPost, "/v1/admin/auth-tokens", "")).Token})
	}
	visitor, unused := mesh.Pending("visitor"), authToken()
	visitor.Do(http.MethodPost, "/v1/self-authorize", authToken()).OK()
	office.Do(http.MethodGet, "/v1/admin/backup", "").Fails(protocol.NotAllowed)
	backup := visitor.Do(http.MethodGet, "/v1/admin/backup", "").OK().Body

	for range 2 {
		shop.Do(http.MethodPost, "/v1/renew", "").OK()
	}
	late := mesh.Join("late", nil)
	mesh.Stop()
	mesh.Config.MasterKeyFile = filepath.Join(mesh.Config.StateDir, "master.key")
	mesh.Config.StateDir = filepath.Join(meshtest.Folder(t), "a new host")
	_, err := broker.Restore(t.Context(), mesh.Config, strings.NewReader(backup), false)
	meshtest.Must(t, err)
	mesh.Start()

	meshtest.Until(t, "calls work again", func() bool { return office.Call("shop/print", "").Succeeded() })
	shop.Do(http.MethodPost, "/v1/renew", "").OK()
	late.Reaches(localapi.Pending)
	visitor.Reaches(localapi.Pending)
	visitor.Do(http.MethodPost, "/v1/self-authorize", unused).Fails(protocol.InvalidToken)
	meshtest.Contains(t, meshtest.JSON(mesh.Audit()), `"action":"admin/backup"`, `"action":"restore"`)
}

func TestABadBackupTouchesNothing(t *testing.T) {
	t.Parallel()
	mesh := meshtest.New(t)
	mesh.Join("office", nil)
	backup := mesh.Do(http.MethodGet, "/v1/admin/backup", "").OK().Body
	mesh.Stop()
	file := filepath.Join(mesh.Config.StateDir, "broker.db")
	before, err := os.ReadFile(file)
	meshtest.Must(t, err)

	bad := []string{"", "a letter", string(before), backup + "x", strings.Replace(backup, "office", "offica", 1), strings.Replace(backup, "backup 1", "backup 9", 1)}
	for cut := len(backup) - 1; cut > 0; cut = cut * 2 / 3 {
		bad = append(bad, backup[:cut])
	}
	for _, content := range bad {
		if _, err := broker.Restore(t.Context(), mesh.Config, strings.NewReader(content), true); err == nil {
			t.Fatalf("a bad backup of %d bytes was restored", len(content))
		}
	}
	if _, err := broker.Restore(t.Context(), mesh.Config, strings.NewReader(backup), false); !errors.Is(err, fs.ErrExist) {
		t.Fatalf("restoring unasked over state: %v", err)
	}
	after, err := os.ReadFile(file)
	meshtest.Must(t, err)
	meshtest.Equal(t, "the state is as it was", bytes.Equal(before, after), true)
	entries, err := os.ReadDir(mesh.Config.StateDir)
	meshtest.Must(t, err)
	meshtest.Equal(t, "the state folder has only the store and the master key", len(entries), 2)
}

func TestBackupAndRestoreCommands(t *testing.T) {
	t.Parallel()
	hub := meshtest.NewBroker(t, "").Start()
	file := filepath.Join(hub.Folder, "hub.backup")
	saved := hub.CLI("admin", "backup", file)
	meshtest.Equal(t, "backup", saved.Status, 0)
	meshtest.Contains(t, saved.Stderr, filepath.Join(hub.Folder, "state", "master.key"))
	info, err := os.Stat(file)
	meshtest.Must(t, err)
	meshtest.Equal(t, "its mode", info.Mode().Perm(), 0o600)

	restore := func(flags ...string) meshtest.Result {
		return meshtest.Run(t, "", "qmesh-broker", append([]string{"restore", file, "--config", hub.ConfigFile()}, flags...)...)
	}
	meshtest.Contains(t, restore("--force").Stderr, "nothing was restored", "in use")
	hub.Kill()
	meshtest.Must(t, os.WriteFile(filepath.Join(hub.Folder, "state", "broker.db"), []byte("damaged"), 0o600))
	meshtest.Contains(t, restore().Stderr, "nothing was restored", "--force")
	meshtest.Contains(t, restore("--force").Stderr, "Repeat those revocations", "broker.db.replaced-")
	meshtest.Contains(t, meshtest.JSON(hub.Start().Audit()), `"action":"restore"`)
}

func TestARestoreNeedsTheMasterKey(t *testing.T) {
	t.Parallel()
	old, hub := meshtest.NewBroker(t, "").Start(), meshtest.NewBroker(t, "").Start()
	file, state := filepath.Join(old.Folder, "hub.backup"), filepath.Join(hub.Folder, "state")
	meshtest.Equal(t, "backup", old.CLI("admin", "backup", file).Status, 0)
	hub.Kill()
	files := func() map[string]string {
		entries, err := os.ReadDir(state)
		meshtest.Must(t, err)
		found := make(map[string]string)
		for _, entry := range entries {
			content, err := os.ReadFile(filepath.Join(state, entry.Name()))
			meshtest.Must(t, err)
			found[entry.Name()] = string(content)
		}
		return found
	}
	restore := func() meshtest.Result {
		return meshtest.Run(t, "", "qmesh-broker", "restore", file, "--config", hub.ConfigFile(), "--force")
	}
	key := filepath.Join(state, "master.key")
	refused := func(reason string) {
		t.Helper()
		before, result := files(), restore()
		meshtest.Contains(t, result.Stderr, "nothing was restored", key, reason)
		meshtest.Equal(t, "it fails, and the state is as it was", result.Status != 0 && maps.Equal(files(), before), true)
	}
	refused("holds another key")
	meshtest.Must(t, os.WriteFile(key, []byte("a letter"), 0o600))
	refused("32 bytes")
	meshtest.Must(t, os.Remove(key))
	refused("is missing")

	meshtest.Must(t, os.Link(filepath.Join(old.Folder, "state", "master.key"), key))
	meshtest.Equal(t, "with the key", restore().Status, 0)
	meshtest.Contains(t, meshtest.JSON(hub.Start().Audit()), `"action":"restore"`)
}
