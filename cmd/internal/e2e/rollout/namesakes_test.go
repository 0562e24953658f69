package rollout

import (
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/localapi"
)

// typing runs qmesh with a terminal for its input, at which a line is typed, and returns what it says.
func (h hub) typing(line string, args ...string) string {
	h.T.Helper()
	keyboard, err := os.OpenFile("/dev/ptmx", os.O_RDWR|unix.O_NOCTTY, 0)
	meshtest.Must(h.T, err)
	defer keyboard.Close()
	meshtest.Must(h.T, unix.IoctlSetPointerInt(int(keyboard.Fd()), unix.TIOCSPTLCK, 0))
	number, err := unix.IoctlGetUint32(int(keyboard.Fd()), unix.TIOCGPTN)
	meshtest.Must(h.T, err)
	terminal, err := os.OpenFile(fmt.Sprint("/dev/pts/", number), os.O_RDWR|unix.O_NOCTTY, 0)
	meshtest.Must(h.T, err)
	defer terminal.Close()
	_, err = fmt.Fprintln(keyboard, line)
	meshtest.Must(h.T, err)
	command := exec.CommandContext(h.T.Context(), meshtest.Binary(h.T, "qmesh"), append([]string{"--socket", h.Path}, args...)...)
	command.Stdin = terminal
	said, _ := command.CombinedOutput() // which tells how it went
	return string(said)
}

func TestANameThatTwoHaveIsNotRevokedUnasked(t *testing.T) {
	h := newHub(t)
	token := h.token(approving)
	live, newcomer := h.enrol("till", token, localapi.Connected).Status().ID, h.enrol("till", token, localapi.Pending).Status().ID
	meshtest.Contains(t, h.CLI("admin", "machine", "rename", "till", "other").Stderr, live, newcomer)
	meshtest.Contains(t, h.CLI("admin", "machine", "approve", "till").Stderr, newcomer+" --replace", "rename "+newcomer)
	for _, verb := range []string{"revoke", "remove"} {
		meshtest.Contains(t, h.typing("n", "admin", "machine", verb, "till"), live, newcomer, "nothing is changed")
	}
	meshtest.Equal(t, "the holder", h.record(live).Status, "approved")
	h.typing("y", "admin", "machine", "revoke", "till")
	meshtest.Equal(t, "after a yes", h.record(live).Status, "revoked")

	h.Approve(newcomer)
	h.Pending("till")
	h.CLI("admin", "machine", "revoke", "till")
	meshtest.Equal(t, "the holder, in a script", h.record(newcomer).Status, "revoked")
}

func TestLabelsAreNotRemovedInSilence(t *testing.T) {
	h := newHub(t)
	says := func(want string, args ...string) {
		t.Helper()
		meshtest.Contains(t, h.CLI(append([]string{"admin"}, args...)...).Stderr, want)
	}
	h.enrol("till", h.token(approving), localapi.Connected)
	says("both set and removed", "machine", "label", "till", "site=hq", "Site-")
	says("removed from till: site=paris.", "machine", "approve", "till", "--label", "tier=gold")
	says("removed from till: tier=gold.", "invite", "till", "--replace", "--site", "nice")
	says("approve is switched off for any token", "invite", "till", "--replace")

	host := h.Machine("till", bare).Start()
	host.Do(http.MethodPost, "/v1/up", meshtest.JSON(localapi.Up{Join: h.Config.Listen})).OK()
	meshtest.Until(t, "a code", func() bool { return host.Status().Code != nil })
	meshtest.Contains(t, h.CLI("admin", "code", "approve", host.Status().Code.UserCode, "--replace", "--site", "nice").Stderr,
		"approve is switched off for any token", "removed from till: tier=gold.")

	h.enrol("kiosk", h.token(approving), localapi.Connected)
	says("removed from kiosk: site=paris.", "machine", "approve", h.Pending("kiosk").Status().ID, "--replace", "--label", "tier=gold")
}
