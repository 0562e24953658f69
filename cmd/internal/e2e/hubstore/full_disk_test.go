//go:build system

package hubstore

import (
	"crypto/rand"
	"encoding/base64"
	"errors"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/qmesh/qmesh/broker"
	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
)

// onSmallDisk starts a broker whose state is on a file system of 4 MiB.
func onSmallDisk(t *testing.T) (mesh *meshtest.Mesh, disk string) {
	t.Helper()
	disk = meshtest.Folder(t)
	meshtest.Must(t, syscall.Mount("tmpfs", disk, "tmpfs", 0, "size=4m"))
	t.Cleanup(func() { meshtest.Must(t, syscall.Unmount(disk, 0)) })
	return meshtest.New(t, func(c *broker.Config) {
		c.StateDir, c.MetricsListen = filepath.Join(disk, "state"), meshtest.FreeAddress(t)
	}), disk
}

// fill takes all that is free, as another program's log would.
func fill(t *testing.T, disk string) (path string) {
	t.Helper()
	path = filepath.Join(disk, "filler")
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	meshtest.Must(t, err)
	_, err = file.Write(make([]byte, 4<<20))
	meshtest.Equal(t, "the disk is full", errors.Is(err, syscall.ENOSPC), true)
	meshtest.Must(t, file.Close())
	return path
}

func TestAFullDiskStillTakesEveryRevocation(t *testing.T) {
	t.Parallel()
	const machines = 12
	mesh, disk := onSmallDisk(t)
	var joined []*meshtest.Machine
	for i := range machines {
		joined = append(joined, mesh.Join(fmt.Sprint("m", i), nil))
	}
	token := meshtest.Decode[localapi.ProvisionToken](mesh.Do(http.MethodPost, tokens, ""))
	key := make([]byte, 32)
	rand.Read(key)
	mesh.Do(http.MethodPost, "/v1/admin/api-keys", meshtest.JSON(localapi.NewAPIKey{Name: "ci", PublicKey: base64.StdEncoding.EncodeToString(key), Roles: []string{"admin"}})).OK()
	mesh.Do(http.MethodPut, "/v1/admin/break-glass/ann", meshtest.JSON(localapi.BreakGlass{Password: rand.Text(), Roles: []string{"admin"}})).OK()
	putSecret(joined[0], "tls", 100).OK()
	health(mesh.Socket).OK()

	filler := fill(t, disk)
	meshtest.Contains(t, health(mesh.Socket).Fails(protocol.BrokerUnreachable).Message, "disk", "full")
	meshtest.Contains(t, meshtest.Scrape(t, mesh.Config.MetricsListen), `qmesh_broker_store_state{state="full"} 1`)
	meshtest.Contains(t, mesh.Do(http.MethodGet, "/v1/admin/overview", "").OK().Body, "disk is full")
	meshtest.Until(t, "the log says so", func() bool { return strings.Contains(mesh.Log.String(), "disk is full") })
	meshtest.Contains(t, putSecret(joined[0], "large", 500<<10).Fails(protocol.TooLarge).Message, "disk is full")
	refusal := firstRefusal(t, 10_000, func(int) meshtest.Reply { return mesh.Do(http.MethodPost, "/v1/admin/machines/m0/approve", "{}") })
	meshtest.Contains(t, refusal.Fails(protocol.BrokerUnreachable).Message, "disk is full")

	mesh.Stop()
	fill(t, disk)
	mesh.Start()
	mesh.Do(http.MethodDelete, "/v1/admin/secrets/tls/machines/m0", "").OK()
	mesh.Do(http.MethodDelete, tokens+"/"+token.ID, "").OK()
	mesh.Do(http.MethodDelete, "/v1/admin/api-keys/ci", "").OK()
	mesh.Do(http.MethodPost, "/v1/admin/users/ann/revoke", "").OK()
	for _, m := range joined {
		fill(t, disk)
		revoke(mesh.Socket, m.Config.Name).OK()
	}
	joined[0].Reaches(localapi.Revoked)
	meshtest.Equal(t, "the audit log", outcomes(mesh.Socket, protocol.MsgAdminRevoke), slices.Repeat([]string{"ok"}, machines))

	saved := mesh.Do(http.MethodGet, backup, "").OK().Body
	meshtest.Equal(t, "the backup in the audit log", outcomes(mesh.Socket, "admin/backup"), []string{"ok"})
	elsewhere := mesh.Config
	elsewhere.StateDir, elsewhere.MasterKeyFile = meshtest.Folder(t), filepath.Join(mesh.Config.StateDir, "master.key")
	_, err := broker.Restore(t.Context(), elsewhere, strings.NewReader(saved), false)
	meshtest.Must(t, err)

	meshtest.Must(t, os.Remove(filler))
	health(mesh.Socket).OK()
	mesh.Do(http.MethodPost, tokens, "").OK()
}

func TestSecretsThatFillTheDiskLeaveRoomAndCanBeRemoved(t *testing.T) {
	t.Parallel()
	const size = 100 << 10
	mesh, _ := onSmallDisk(t)
	shop := mesh.Join("shop", nil)
	stored := 0
	refusal := firstRefusal(t, 100, func(i int) meshtest.Reply { stored = i; return putSecret(shop, fmt.Sprint("s", i), size) })
	meshtest.Contains(t, refusal.Fails(protocol.TooLarge).Message, "disk is full")
	health(mesh.Socket).Fails(protocol.BrokerUnreachable)
	shop.Do(http.MethodPost, "/v1/renew", "").OK()
	mesh.Do(http.MethodGet, backup, "").OK()

	for i := range stored {
		mesh.Do(http.MethodDelete, fmt.Sprint("/v1/admin/secrets/s", i), "").OK()
	}
	health(mesh.Socket).OK()
	putSecret(shop, "again", size).OK()
}
