//go:build system

package packaging

import (
	"fmt"
	"runtime"
	"strconv"
	"strings"
	"testing"
	"time"
)

// released is the last commit that counts as released.
const released = "0428f09"

const (
	// openStream leaves a raw stream idle for as long as the mesh keeps it. 238C is the handler's port.
	openStream = `systemd-run -q bash -c 'exec 3<>/dev/tcp/127.0.0.1/2222; cat <&3'
		until grep -q ':238C [0-9A-F:]* 01' /proc/net/tcp; do sleep 0.1; done`
	// keepCalling notes when each call began and whether it was answered.
	keepCalling = `systemd-run -q --unit=calls bash -c 'while :; do began=$$(date +%s%3N); ` + call +
		` >/dev/null 2>&1; echo $$began $$? >>/root/calls; sleep 0.02; done'`
)

// outcome returns how many calls have failed since it was last asked, and the longest run of failures.
func outcome(c *container) (failed int, outage time.Duration) {
	c.t.Helper()
	c.await(fmt.Sprintf("tail -n 1 calls | { read began status; test $began -gt %s -a $status = 0; }", c.run("date +%s%3N")))
	var first int64
	for line := range strings.Lines(c.run("mv calls seen; cat seen")) {
		at, status, _ := strings.Cut(strings.TrimSpace(line), " ")
		began, err := strconv.ParseInt(at, 10, 64)
		must(c.t, err)
		if first != 0 {
			outage = max(outage, time.Duration(began-first)*time.Millisecond)
		}
		if status == "0" {
			first = 0
		} else if failed++; first == 0 {
			first = began
		}
	}
	return failed, outage
}

// It does not run beside the others, whose builds could take the processor for longer than calls are held.
func TestARollingUpgradeFromTheReleasedPackages(t *testing.T) {
	source := t.TempDir()
	onHost(t, "..", fmt.Sprintf("git archive %s | tar -xC %s; make -sC %[2]s packages ARCHES=%s VERSION=v0.1.0 DIST=%s/released",
		released, source, runtime.GOARCH, built))
	for _, f := range []format{deb, rpm} {
		t.Run(f.name, func(t *testing.T) {
			c := installedFrom(t, f, "released")
			identity := c.run(fingerprint)
			// The released daemons wait for an open stream until their grace ends.
			c.run(`systemd-run -q /pkgs/app 127.0.0.1:9100; qmesh device add port --type port --handle raw=tcp://127.0.0.1:9100
				echo 'forwards: [{listen: "2222", target: hub, message: raw, mode: tcp}]' >>/etc/qmesh/sidecar.yaml
				for daemon in broker sidecar; do echo 'shutdown_grace: 2s' >>/etc/qmesh/$daemon.yaml; done
				systemctl restart qmesh-broker qmesh-sidecar; sed -i /^shutdown_grace/d /etc/qmesh/*.yaml`)
			c.await(call)
			c.run(keepCalling)
			for _, daemon := range []string{"broker", "sidecar"} {
				c.run(openStream)
				c.run(strings.Replace(fmt.Sprintf(f.upgrade, "new"), "*", "qmesh-"+daemon+"*", 1))
				failed, outage := outcome(c)
				t.Logf("upgrading the %s: %d calls failed, for %v", daemon, failed, outage)
			}
			c.run("qmesh status --json", `"version": "v1.1.0"`)
			c.run(fingerprint, identity)
			for _, daemon := range []string{"broker", "sidecar", "broker", "sidecar"} {
				c.run(openStream)
				began := time.Now()
				c.run("systemctl restart qmesh-" + daemon)
				t.Logf("restarting the %s took %v", daemon, time.Since(began))
				if failed, outage := outcome(c); failed > 0 {
					t.Errorf("restarting the %s failed %d calls, for %v", daemon, failed, outage)
				}
			}
		})
	}
}
