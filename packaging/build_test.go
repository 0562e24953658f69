//go:build system

// Package packaging tests the deb and the rpm, under real systemd.
package packaging

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"testing"
)

// built has the packages of two releases for this processor, in old/ and new/, and two small programs for tests.
var built string

func TestMain(m *testing.M) {
	status := 1
	if err := build(); err != nil {
		fmt.Fprintln(os.Stderr, err)
	} else {
		status = m.Run()
	}
	_ = os.RemoveAll(built)
	os.Exit(status)
}

func build() (err error) {
	if built, err = os.MkdirTemp("", "qmesh-packages"); err != nil {
		return err
	}
	_, err = shell("..", fmt.Sprintf(`chmod 755 %[1]s
		make -s packages ARCHES=%[2]s VERSION=v1.0.0 DIST=%[1]s/old
		make -s packages ARCHES=%[2]s VERSION=v1.1.0 DIST=%[1]s/new
		CGO_ENABLED=0 go build -o %[1]s/ ./packaging/testdata/app ./packaging/testdata/provider`, built, runtime.GOARCH))
	return err
}

// shell runs a script on the host.
func shell(folder, script string) (string, error) {
	command := exec.CommandContext(context.Background(), "bash", "-ec", "set -o pipefail\n"+script)
	command.Dir = folder
	output, err := command.CombinedOutput()
	if err != nil {
		err = fmt.Errorf("%s\nended with %w:\n%s", script, err, output)
	}
	return string(output), err
}

func onHost(t *testing.T, folder, script string) string {
	t.Helper()
	output, err := shell(folder, script)
	must(t, err)
	return output
}

func TestEveryPackageIsBuiltAndReproducible(t *testing.T) {
	t.Parallel()
	again := t.TempDir()
	onHost(t, "..", "make -s packages VERSION=v1.1.0 DIST="+again)
	contains(t, onHost(t, again, "sha256sum -c SHA256SUMS"),
		"qmesh-sidecar_1.1.0-1_amd64.deb: OK", "qmesh-sidecar_1.1.0-1_arm64.deb: OK",
		"qmesh-broker_1.1.0-1_amd64.deb: OK", "qmesh-broker_1.1.0-1_arm64.deb: OK",
		"qmesh-sidecar-1.1.0-1.x86_64.rpm: OK", "qmesh-sidecar-1.1.0-1.aarch64.rpm: OK",
		"qmesh-broker-1.1.0-1.x86_64.rpm: OK", "qmesh-broker-1.1.0-1.aarch64.rpm: OK")
	onHost(t, again, "sha256sum -c "+built+"/new/SHA256SUMS")
	contains(t, onHost(t, again, "dpkg-deb -x qmesh-sidecar_*_arm64.deb root; go version -m root/usr/bin/qmesh"), "CGO_ENABLED=0", "GOARCH=arm64")
}

func TestLintersFindNoError(t *testing.T) {
	t.Parallel()
	onHost(t, ".", "lintian --allow-root --fail-on error "+built+"/new/*.deb")
	report, _ := shell(".", "rpmlint --config lint/rpmlint.toml "+built+"/new/*.rpm") // warnings, too, can set its status
	if contains(t, report, "2 packages and 0 specfiles checked; 0 errors"); strings.Contains(report, ": E: ") {
		t.Fatal(report)
	}
}

func TestAlertRules(t *testing.T) {
	t.Parallel()
	onHost(t, "prometheus", "promtool check rules alerts.yaml; promtool test rules alerts_test.yaml")
}

func TestGoInstallFromGit(t *testing.T) {
	t.Parallel()
	work := t.TempDir()
	checkout, err := filepath.Abs("..")
	must(t, err)
	// A module cache of its own keeps this made-up tag out of the real one, which serves as the first proxy.
	output := onHost(t, work, `
		git clone -q `+checkout+` qmesh && git -C qmesh tag v0.999.0
		export GIT_CONFIG_COUNT=1 GIT_CONFIG_KEY_0=url.file://$PWD/qmesh.insteadOf GIT_CONFIG_VALUE_0=https://github.com/qmesh/qmesh
		export GOPROXY=file://$(go env GOMODCACHE)/cache/download,$(go env GOPROXY) GOPRIVATE=github.com/qmesh GOSUMDB=off
		export GOMODCACHE=$PWD/modules GOFLAGS='-modcacherw -trimpath' GOBIN=$PWD/bin CGO_ENABLED=0 GIT_ALLOW_PROTOCOL=file
		go install github.com/qmesh/qmesh/cmd/{qmesh,qmesh-sidecar,qmesh-broker}@v0.999.0
		bin/qmesh --version
		bin/qmesh demo --once`)
	contains(t, output, "qmesh v0.999.0", "printed 5 bytes for office")
}
