//go:build system

package packaging

import (
	"fmt"
	"testing"
)

func dropIn(unit, lines string) string {
	return fmt.Sprintf("mkdir -p /etc/systemd/system/%[1]s.d; printf '%[2]s\\n' >/etc/systemd/system/%[1]s.d/test.conf; systemctl daemon-reload\n", unit, lines)
}

func TestWrongConfigStopsTheServiceOnce(t *testing.T) {
	t.Parallel()
	c := installed(t, deb)
	c.run("echo 'keepalve: 5s' >>/etc/qmesh/sidecar.yaml")
	c.fails("systemctl reload qmesh-sidecar")
	c.run(call)

	c.fails("systemctl restart qmesh-sidecar")
	c.fails("systemctl status --full qmesh-sidecar", "/etc/qmesh/sidecar.yaml:", "keepalve", `did you mean "keepalive"`)
	c.run("journalctl -u qmesh-sidecar -p err -o cat", "keepalve")
	c.fails(asTill+"qmesh status", "systemctl status qmesh-sidecar")
	c.await("systemctl is-failed qmesh-sidecar") // a unit that waits to restart is "activating"
	c.run("systemctl show -p NRestarts qmesh-sidecar; systemctl is-active qmesh-sidecar.socket", "NRestarts=0")

	c.run("sed -i s/keepalve/keepalive/ /etc/qmesh/sidecar.yaml; systemctl restart qmesh-sidecar; " + call)
}

func TestReloadAndJournal(t *testing.T) {
	t.Parallel()
	c := installed(t, deb)
	c.run("echo 'roles: [{name: till, submit: [print]}]' >>/etc/qmesh/broker.yaml; systemctl reload qmesh-broker")
	c.await("! " + call)
	c.run("journalctl -u qmesh-broker -p warning..warning -o cat", "refused=not_allowed")
	c.run("journalctl -u qmesh-broker -p info..info -o cat", "reloaded the config")
}

func TestWatchdogRestartsAStuckDaemon(t *testing.T) {
	t.Parallel()
	c := installed(t, deb)
	for _, unit := range []string{"qmesh-broker.service", "qmesh-sidecar.service"} {
		c.run(dropIn(unit, `[Service]\nWatchdogSec=3s\nTimeoutAbortSec=1s`) + "systemctl restart " + unit)
		fed := "systemctl show --value -p WatchdogTimestampMonotonic " + unit
		c.await(fmt.Sprintf("test $(%s) -gt $((%s + 4000000))", fed, c.run(fed)))
		c.run("systemctl show -p NRestarts "+unit, "NRestarts=0")
		c.run("systemctl kill -s STOP " + unit)
		c.await("systemctl show -p NRestarts " + unit + " | grep =1")
		c.await(call)
	}
}

func TestSecretsAndSocketsFromSystemd(t *testing.T) {
	t.Parallel()
	c := boot(t, built)
	c.run(fmt.Sprintf(deb.install, "old"))
	c.run(`systemctl stop qmesh-broker; install -m 600 /dev/null /etc/qmesh/token; echo a-token-that-only-root-can-read-0123456789 >/etc/qmesh/token
		cat >/etc/systemd/system/qmesh-broker.socket <<-END
		[Socket]
		ListenDatagram=443
		ListenStream=443
		ListenStream=/run/qmesh-broker/admin.sock
		SocketMode=0600
		END
		echo 'broker: hub:443' >>/etc/qmesh/sidecar.yaml
		` + dropIn("qmesh-broker.service", `[Service]\nLoadCredential=provision_tokens:/etc/qmesh/token`) +
		dropIn("qmesh-sidecar.service", `[Service]\nLoadCredential=provision_token:/etc/qmesh/token`) +
		"systemctl start qmesh-broker.socket qmesh-broker; systemctl restart qmesh-sidecar")
	c.await("qmesh status | grep pending")
	c.run("qmesh admin machine approve hub; qmesh admin token create", "@hub:443?")
	c.await("qmesh doctor | grep -c '^ok *\\(udp\\|tcp\\|approval\\)' | grep 3")
	c.run("systemctl stop qmesh-broker 2>/dev/null; qmesh admin machine list", "approved")
	c.fails("journalctl | grep only-root-can-read")
}

func TestSignInWithinTheSandboxes(t *testing.T) {
	t.Parallel()
	c := boot(t, built)
	c.run(fmt.Sprintf(deb.install, "old"))
	c.run("systemd-run -q --working-directory=/root /pkgs/provider")
	c.await("test -s key.pem")
	c.run(`install -m 640 -g qmesh-broker cert.pem key.pem /etc/qmesh/
		cat >>/etc/qmesh/broker.yaml <<END
web:
  public_url: https://127.0.0.1:4433
  cert_file: /etc/qmesh/cert.pem
  key_file: /etc/qmesh/key.pem
  oidc: [{name: sso, issuer: "$(cat issuer)", client_id: qmesh, ca_file: /etc/qmesh/cert.pem, groups: [{name: a, roles: [admin]}]}]
END
		systemctl restart qmesh-broker; systemctl reload qmesh-broker`)
	c.run("curl -sSi --cacert cert.pem 'https://127.0.0.1:4433/login/start?provider=sso'", "Location: "+c.run("cat issuer")+"/authorize?")

	c.run("useradd -m ann; echo 'a long password' | qmesh admin break-glass set ann; qmesh admin api-key create ann --roles admin --out ann.key")
	c.run("install -o ann ann.key cert.pem /home/ann/; systemd-run -q qmesh up hub")
	c.await("systemctl status --full qmesh-sidecar | grep 'shows the code'")
	const asAnn = "runuser -u ann -- env SSL_CERT_FILE=/home/ann/cert.pem qmesh "
	c.run(asAnn + "login 127.0.0.1 --api-key /home/ann/ann.key")
	c.run(asAnn+`admin code approve "$(qmesh status | sed -n 's/^Code *//p')"`, "Debian", "hub is approved")
	c.await("qmesh status | grep -w connected")
}

// TestLowPort takes its socket unit from docs/operations.md.
func TestLowPort(t *testing.T) {
	t.Parallel()
	unit := onHost(t, "../docs", `sed -n '/^\[Socket\]/,/^RequiredBy/p' operations.md`)
	c := installed(t, deb)
	c.run("cat >/etc/systemd/system/qmesh-broker.socket <<'END'\n" + unit + "END")
	c.run("systemctl stop qmesh-broker; systemctl enable qmesh-broker.socket; systemctl start qmesh-broker")
	c.run("qmesh admin token create", "@hub:443?")
	c.run("echo 'broker: hub:443' >>/etc/qmesh/sidecar.yaml; systemctl reload qmesh-sidecar")
	c.await(call)

	// The sidecar's packets must not start a broker with a wrong config for ever.
	c.fails("echo 'request_timeout: 30' >>/etc/qmesh/broker.yaml; systemctl restart qmesh-broker")
	c.await("systemctl is-failed qmesh-broker.socket && systemctl is-failed qmesh-broker")
	c.fails("systemctl status --full qmesh-broker", "/etc/qmesh/broker.yaml:", "request_timeout", "30s")
	c.run("sed -i '$d' /etc/qmesh/broker.yaml; systemctl restart qmesh-broker; qmesh admin token create", "@hub:443?")
	c.await(call)
}

func TestOddDescriptors(t *testing.T) {
	t.Parallel()
	c := installed(t, deb)
	reopen := "systemctl stop qmesh-sidecar.socket qmesh-sidecar; systemctl start qmesh-sidecar"
	c.run(dropIn("qmesh-sidecar.socket", `[Socket]\nListenStream=/run/qmesh/second.sock`) + reopen)
	c.run("qmesh --socket /run/qmesh/second.sock status; qmesh status")
	c.run("systemctl stop qmesh-sidecar 2>/dev/null; test -S /run/qmesh/second.sock -a -S /run/qmesh/sidecar.sock")

	for _, wrong := range []string{"ListenFIFO=/run/qmesh/fifo", "ListenStream=127.0.0.1:8080", "ListenDatagram=/run/qmesh/datagrams"} {
		c.run(dropIn("qmesh-sidecar.socket", `[Socket]\n`+wrong) + "systemctl stop qmesh-sidecar.socket; journalctl -q --rotate --vacuum-time=1us")
		c.fails("systemctl start qmesh-sidecar")
		c.fails("systemctl status --full qmesh-sidecar", "systemd passed the wrong sockets", "status=78")
	}
}

func TestRunningOnceAsRootLocksNobodyOut(t *testing.T) {
	t.Parallel()
	c := boot(t, built)
	c.run(fmt.Sprintf(deb.install, "old"))
	c.run(`systemctl stop qmesh-sidecar.socket qmesh-sidecar qmesh-broker; rm /var/lib/qmesh/* /var/lib/qmesh-broker/*
		qmesh-broker --config /etc/qmesh/broker.yaml >/dev/null 2>&1 & broker=$!
		qmesh-sidecar --config /etc/qmesh/sidecar.yaml >/dev/null 2>&1 & sidecar=$!
		until qmesh status && qmesh admin machine list; do sleep 0.1; done
		kill -KILL $broker $sidecar; wait
		systemctl start qmesh-broker qmesh-sidecar`)
	c.run(`qmesh up "$(qmesh admin token create)"`, "waiting for approval")
}

// TestBackupAndRestore follows docs/operations.md, with a purge in place of a new host.
func TestBackupAndRestore(t *testing.T) {
	t.Parallel()
	c := installed(t, deb)
	c.run("qmesh admin backup hub.backup", "/var/lib/qmesh-broker/master.key")
	c.run("cp /var/lib/qmesh-broker/master.key hub.key; qmesh renew; dpkg -P qmesh-broker; dpkg -i /pkgs/old/qmesh-broker*.deb")
	c.run("systemctl stop qmesh-broker")
	before := c.run("sha256sum /var/lib/qmesh-broker/*")
	c.fails("qmesh-broker restore hub.backup --force", "nothing was restored", "master.key holds another key")
	c.run("sha256sum /var/lib/qmesh-broker/*", before)
	c.run("install -m 600 -o qmesh-broker hub.key /var/lib/qmesh-broker/master.key")
	before = c.run("sha256sum /var/lib/qmesh-broker/*")
	c.fails("qmesh-broker restore hub.backup", "--force")
	c.fails("head -c -20 hub.backup >cut; qmesh-broker restore cut --force", "nothing was restored")
	c.fails("qmesh-broker restore /etc/qmesh/broker.yaml --force", "not a backup")
	c.run("sha256sum /var/lib/qmesh-broker/*", before)
	c.run("qmesh-broker restore hub.backup --force", "Repeat those revocations")
	c.run("systemctl start qmesh-broker")
	c.await(call)
	c.fails("qmesh-broker restore hub.backup --force", "in use")
}
