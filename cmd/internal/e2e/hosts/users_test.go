//go:build system

package hosts

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/qmesh/qmesh/cmd/internal/meshtest"
)

const nobody = 65534

// failsAsNobody returns what a program prints as a user with no rights.
func failsAsNobody(t *testing.T, program string, args ...string) string {
	t.Helper()
	command := exec.CommandContext(t.Context(), meshtest.Binary(t, program), args...)
	command.Dir, command.SysProcAttr = "/", &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: nobody, Gid: nobody}}
	output, err := command.CombinedOutput()
	if err == nil {
		t.Fatalf("it succeeded: %s", output)
	}
	return string(output)
}

func TestAUserOutsideTheGroupIsToldWhichToJoin(t *testing.T) {
	t.Parallel()
	shop := meshtest.NewBroker(t, "").Start().Join("shop", "")
	meshtest.Must(t, os.Chmod(shop.Folder, 0o755))
	meshtest.Must(t, os.Chown(shop.Path, 0, 54321))
	meshtest.Contains(t, failsAsNobody(t, "qmesh", "--socket", shop.Path, "status"), "join the group 54321")
}

func TestARunAsRootDoesNotLockTheServiceOutUnexplained(t *testing.T) {
	t.Parallel()
	onBothDaemons(t, func(t *testing.T, p *meshtest.Process, program, file string) {
		p.Kill()
		state := filepath.Dir(file)
		for _, path := range []string{p.Folder, p.ConfigFile()} {
			meshtest.Must(t, os.Chown(path, nobody, nobody))
		}
		meshtest.Contains(t, failsAsNobody(t, program, "--config", p.ConfigFile()), state+" belongs to root")
		meshtest.Must(t, os.Chown(state, nobody, nobody))
		meshtest.Contains(t, failsAsNobody(t, program, "--config", p.ConfigFile()), file+" belongs to root")
		if key := filepath.Join(state, "master.key"); strings.HasSuffix(program, "broker") {
			meshtest.Must(t, os.Chown(file, nobody, nobody))
			meshtest.Contains(t, failsAsNobody(t, program, "--config", p.ConfigFile()), key+" belongs to root")
			meshtest.Must(t, os.Remove(key))
		}

		// In a folder that is the service's, root's file becomes the service's too.
		meshtest.Must(t, os.Remove(file))
		p.Start().Kill()
		meshtest.Contains(t, failsAsNobody(t, program, "--config", p.ConfigFile()), p.Path+" belongs to root")
		meshtest.Must(t, os.Remove(p.Path))
		p.Wrapper = []string{"setpriv", "--reuid=65534", "--regid=65534", "--clear-groups"}
		p.Start()
	})
}
