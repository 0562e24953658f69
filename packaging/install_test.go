//go:build system

package packaging

import (
	"fmt"
	"testing"
)

// format is how one kind of package is handled. Each script takes the folder of a release.
type format struct{ name, install, upgrade, verify, remove string }

var (
	deb = format{
		name:    "deb",
		install: "dpkg -i /pkgs/%s/*.deb", upgrade: "dpkg -i /pkgs/%s/*.deb",
		verify: "test -z \"$(dpkg -V qmesh-sidecar qmesh-broker)\"", remove: "dpkg -r qmesh-broker qmesh-sidecar",
	}
	// Debian's rpm knows nothing of the systemd that dpkg installed, hence --nodeps.
	rpm = format{
		name:    "rpm",
		install: "rpm -i --nodeps /pkgs/%s/*.rpm", upgrade: "rpm -U --nodeps /pkgs/%s/*.rpm",
		verify: "rpm -V --nodeps qmesh-sidecar qmesh-broker", remove: "rpm -e qmesh-broker qmesh-sidecar",
	}
)

const (
	asTill      = "runuser -u till -- "
	call        = asTill + "curl -sS --fail-with-body --unix-socket /run/qmesh/sidecar.sock http://qmesh/v1/to/@printer/print"
	fingerprint = "qmesh status | grep Fingerprint"
	// inodes shows what a container may have mounted, and who may open it.
	inodes = "stat -c '%n %i %a %U:%G' /run/qmesh /run/qmesh/sidecar.sock /run/qmesh/container"
)

// installed follows the README on one host, and gives the ordinary user "till" a printer on a socket in its home.
func installed(t *testing.T, f format) *container {
	t.Helper()
	return installedFrom(t, f, "old")
}

func installedFrom(t *testing.T, f format, release string) *container {
	t.Helper()
	c := boot(t, built)
	c.run(fmt.Sprintf(f.install, release))
	c.run(`qmesh up "$(qmesh admin token create)"`, "qmesh admin machine approve hub")
	c.run("qmesh admin machine approve hub")
	c.await("qmesh status | grep -w connected")
	c.run("useradd -m -G qmesh till; chmod 755 /home/till; systemd-run -q --uid=till --gid=qmesh /pkgs/app /home/till/app.sock")
	c.await("test -S /home/till/app.sock")
	c.run(asTill + "qmesh device add front --type printer --handle print=unix:///home/till/app.sock:/jobs")
	c.run(call, "printed /jobs for hub")
	return c
}

func TestLifeOfAPackage(t *testing.T) {
	t.Parallel()
	for _, f := range []format{deb, rpm} {
		t.Run(f.name, func(t *testing.T) {
			t.Parallel()
			c := installed(t, f)
			identity := c.run(fingerprint)
			checkInstall(c, f)
			checkRestart(c)
			checkUpgrade(c, f)
			c.run(fingerprint, identity)

			c.run(f.remove)
			c.fails("pgrep qmesh")
			c.fails("find /etc/systemd/system -name 'qmesh*' | grep .")
			c.run("test -s /var/lib/qmesh/sidecar.db -a -s /var/lib/qmesh-broker/broker.db")
			c.run(fmt.Sprintf(f.install, "new"))
			c.await(call)
			c.run(fingerprint, identity)
			if f == deb {
				c.run("dpkg -P qmesh-broker qmesh-sidecar; test ! -e /var/lib/qmesh -a ! -e /var/lib/qmesh-broker -a ! -e /etc/qmesh")
			}
		})
	}
}

func checkInstall(c *container, f format) {
	c.t.Helper()
	c.run(f.verify)
	c.run("systemctl is-enabled qmesh-sidecar.socket qmesh-sidecar qmesh-broker | xargs", "enabled enabled enabled")
	c.run("ps -o user:20= -C qmesh-sidecar,qmesh-broker | sort | xargs", "qmesh-broker qmesh-sidecar")
	c.run("stat -c '%a %G' /run/qmesh/sidecar.sock /etc/qmesh/sidecar.yaml /var/lib/qmesh/sidecar.db | xargs",
		"660 qmesh 640 qmesh-sidecar 600 qmesh-sidecar")
	c.run("stat -c '%a %U' /run/qmesh /run/qmesh/container | xargs", "755 root 755 qmesh-sidecar")
	c.run("nsenter -m -t $(pgrep -x qmesh-sidecar) runuser -u qmesh-sidecar -- test -w /run/qmesh/container")
	c.run("cd /usr/share; ls man/man1/qmesh.1.gz man/man8/qmesh-{sidecar,broker}.8.gz bash-completion/completions/qmesh zsh/*/_qmesh fish/*/qmesh.fish")
	c.run(`cd /usr/lib/systemd/system; systemd-analyze verify --recursive-errors=no --man=no qmesh-*
		for unit in qmesh-*.service; do systemd-analyze security --threshold=20 $unit | tail -n 1; done`)
	c.await("systemctl status qmesh-sidecar | grep 'Status: \"hub is connected'")
	c.await("systemctl status qmesh-broker | grep 'Status:.*1 machines online'")
	c.run(asTill+"qmesh doctor", "handler front print")
	c.fails("useradd guest; runuser -u guest -- qmesh status", "usermod -aG qmesh ")
	c.fails(asTill+"qmesh reset", "sudo")
	c.fails(asTill+"qmesh admin machine list", "sudo")
}

// whileCalling runs a script beside calls that follow one another, of which none may fail.
func whileCalling(script string) string {
	return `rm -f stop; (until [ -e stop ]; do ` + call + ` >calls.log 2>&1 || { cat calls.log; exit 1; }; done) & calls=$!
		` + script + `
		touch stop; wait $calls`
}

// whilePolling runs a script beside requests for the status, of which none may fail. That route needs no broker, so it
// shows the socket's own part: nobody is turned away.
func whilePolling(script string) string {
	return `rm -f stop; (until [ -e stop ]; do curl -sSf -o /dev/null --unix-socket /run/qmesh/sidecar.sock http://qmesh/v1/status; done) & polls=$!
		` + script + `
		touch stop; wait $polls`
}

func checkRestart(c *container) {
	c.t.Helper()
	before := c.run(inodes)
	c.run(whilePolling("systemctl restart qmesh-sidecar; systemctl restart qmesh-sidecar"))
	c.run(whileCalling("systemctl restart qmesh-sidecar; systemctl restart qmesh-sidecar"))
	c.run("systemctl stop qmesh-sidecar 2>/dev/null; "+call, "printed")
	c.run(inodes, before)

	// As at boot: the enabled units start, and no app touches the socket.
	c.run("systemctl stop qmesh-sidecar.socket qmesh-sidecar qmesh-broker; systemctl start multi-user.target")
	c.await("qmesh admin machine list | grep 'approved *yes'")
}

func checkUpgrade(c *container, f format) {
	c.t.Helper()
	before := c.run(inodes)
	c.run("echo '# mine' >>/etc/qmesh/sidecar.yaml; systemctl -q disable qmesh-broker")
	c.run(whilePolling(fmt.Sprintf(f.upgrade, "new")))
	c.await(call)
	c.run("qmesh status --json", `"version": "v1.1.0"`)
	c.run("journalctl -u qmesh-broker -o cat", "version=v1.1.0")
	c.run("tail -n 1 /etc/qmesh/sidecar.yaml", "# mine")
	c.run("systemctl is-enabled qmesh-sidecar.socket qmesh-sidecar qmesh-broker | xargs", "enabled enabled disabled")
	c.run(inodes, before)
}
