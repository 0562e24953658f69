//go:build system

package hosts

import (
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/protocol"
)

// newShopOnTmpfs also returns the folder of its state.
func newShopOnTmpfs(t *testing.T) (m *shopMesh, disk string) {
	t.Helper()
	m = newShopMesh(t, func(folder string) {
		disk = folder
		meshtest.Must(t, os.Mkdir(disk, 0o700))
		meshtest.Must(t, unix.Mount("tmpfs", disk, "tmpfs", 0, "size=4m,mode=700"))
		t.Cleanup(func() { meshtest.Must(t, unix.Unmount(disk, unix.MNT_DETACH)) })
	})
	return m, disk
}

func TestAMachineStartsOnAReadOnlyDisk(t *testing.T) {
	t.Parallel()
	m, disk := newShopOnTmpfs(t)
	m.shop.Kill()
	meshtest.Must(t, unix.Mount("", disk, "", unix.MS_REMOUNT|unix.MS_RDONLY, ""))
	m.shop.Start()
	m.serves()
	m.saysSo("read-only file system")
	m.refusesWrites("read-only file system")
	meshtest.Contains(t, meshtest.Run(t, "", "qmesh-sidecar", "--config", m.shop.ConfigFile()).Stderr, "sidecar.db is in use")
	meshtest.Must(t, unix.Mount("", disk, "", unix.MS_REMOUNT, ""))
	m.recovers()
}

// The kernel remounts no disk by hand while a file is open for writing. An immutable file refuses in the same way.
func TestAnIdleMachineNoticesThatItsDiskRefusesWrites(t *testing.T) {
	t.Parallel()
	const immutable = 0x10 // FS_IMMUTABLE_FL
	m, disk := newShopOnTmpfs(t)
	file, err := os.Open(filepath.Join(disk, "sidecar.db"))
	meshtest.Must(t, err)
	defer file.Close()
	meshtest.Must(t, unix.IoctlSetPointerInt(int(file.Fd()), unix.FS_IOC_SETFLAGS, immutable))
	m.saysSo("operation not permitted")
	m.serves()
	meshtest.Must(t, unix.IoctlSetPointerInt(int(file.Fd()), unix.FS_IOC_SETFLAGS, 0))
	m.recovers()
}

func TestOnAFullDiskAMachineRenewsAndCanForgetALog(t *testing.T) {
	t.Parallel()
	m, _ := newShopOnTmpfs(t)
	fill := func(log string) (refusal meshtest.Reply) {
		for size := 64 << 10; size > 0; size /= 8 {
			for ok := true; ok; ok = refusal.Succeeded() {
				refusal = m.shop.Do(http.MethodPost, "/v1/logs/"+log+"/changes?doc=day", strings.Repeat("x", size))
			}
		}
		return refusal
	}
	meshtest.Contains(t, fill("scans").Fails(protocol.Internal).Hint, "qmesh log forget")
	m.saysSo("no space left")
	m.shop.Kill()
	m.shop.Start()
	m.serves()
	m.shop.Do(http.MethodPost, "/v1/renew", "").OK()
	fill("scans")
	m.shop.Do(http.MethodDelete, "/v1/logs/scans", "").OK()
	m.recovers()
}
