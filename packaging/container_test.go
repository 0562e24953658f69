//go:build system

package packaging

import (
	"bufio"
	"context"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"
)

const patience = time.Minute

// booted numbers the containers, whose names must differ.
var booted atomic.Int32

// container is a Debian with real systemd, and a network that has loopback alone.
type container struct {
	t   *testing.T
	pid string // of its init
}

// boot starts one with the given folder at /pkgs. Nothing that happens in it outlasts the test.
func boot(t *testing.T, packages string) *container {
	t.Helper()
	cache := os.Getenv("QMESH_CONTAINER")
	if cache == "" || os.Geteuid() != 0 {
		t.Fatal("run this as root, through: make test-system")
	}
	name := fmt.Sprint("qmesh-", os.Getpid(), "-", booted.Add(1))
	var script strings.Builder
	for _, group := range ownCgroups(t, name) {
		fmt.Fprintf(&script, "echo $$ >%s/cgroup.procs; ", group)
	}
	libraries, _ := filepath.Glob(cache + "/tools/usr/lib/*/systemd")
	nspawn := exec.CommandContext(context.WithoutCancel(t.Context()), "sh", "-ec", script.String()+`exec "$@"`, "sh",
		cache+"/tools/usr/bin/systemd-nspawn", "-b", "-D", cache+"/root", "-M", name,
		"--volatile=overlay", "--private-network", "--register=no", "--keep-unit", "--link-journal=no", "--resolv-conf=off",
		"--console=pipe", "--bind-ro="+packages+":/pkgs")
	nspawn.Env = append(os.Environ(), "LD_LIBRARY_PATH="+strings.Join(libraries, ":"))
	var console strings.Builder
	nspawn.Stdout, nspawn.Stderr = &console, &console
	must(t, nspawn.Start())
	c := &container{t: t}
	t.Cleanup(func() {
		if t.Failed() && c.pid != "" {
			journal, _ := c.try("journalctl --no-pager -n 30 -u 'qmesh*'")
			t.Log(journal)
		}
		_ = nspawn.Process.Signal(syscall.SIGTERM)
		if err := nspawn.Wait(); err != nil {
			t.Errorf("the container ended with %v:\n%s", err, console.String())
		}
	})
	until(t, "systemd has booted", func() bool {
		children, _ := os.ReadFile(fmt.Sprintf("/proc/%[1]d/task/%[1]d/children", nspawn.Process.Pid))
		c.pid = strings.TrimSpace(string(children))
		if program, _ := os.ReadFile("/proc/" + c.pid + "/comm"); string(program) != "systemd\n" {
			return false
		}
		state, _ := c.try("systemctl is-system-running")
		return state == "running" || state == "degraded"
	})
	// debootstrap copies the name and the resolver of the host that it runs on.
	c.run(`echo hub >/etc/hostname; hostname hub; echo '127.0.0.1 localhost hub' >/etc/hosts
		rm -f /etc/resolv.conf; echo 'nameserver 127.0.0.1' >/etc/resolv.conf`)
	return c
}

// ownCgroups makes the child groups that nspawn needs where no systemd runs to give it some. They share one
// name, since nspawn copies a group's path from one hierarchy to the other, and such a copy would stay behind.
func ownCgroups(t *testing.T, name string) (groups []string) {
	t.Helper()
	own, err := os.Open("/proc/self/cgroup")
	must(t, err)
	defer own.Close()
	for lines := bufio.NewScanner(own); lines.Scan(); {
		fields := strings.SplitN(lines.Text(), ":", 3)
		for _, mount := range map[string][]string{"name=systemd": {"/systemd"}, "": {"/unified", ""}}[fields[1]] {
			parent := "/sys/fs/cgroup" + mount + fields[2]
			if _, err := os.Stat(parent + "/cgroup.procs"); err != nil {
				continue
			}
			group := filepath.Join(parent, name)
			must(t, os.Mkdir(group, 0o755))
			t.Cleanup(func() { until(t, "the cgroup is empty", func() bool { return removeCgroup(group) }) })
			groups = append(groups, group)
			break
		}
	}
	return groups
}

func removeCgroup(group string) bool {
	var folders []string
	_ = filepath.WalkDir(group, func(path string, entry fs.DirEntry, _ error) error { // what is missed fails below
		if entry != nil && entry.IsDir() {
			folders = append(folders, path)
		}
		return nil
	})
	for _, folder := range slices.Backward(folders) {
		if os.Remove(folder) != nil {
			return false
		}
	}
	return true
}

// try runs a script as root, and returns its output.
func (c *container) try(script string) (string, error) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(c.t.Context()), 2*patience)
	defer cancel()
	command := exec.CommandContext(ctx, "nsenter", "-t", c.pid, "-a", "bash", "-ec", "set -o pipefail; cd /root\n"+script)
	command.Env, command.WaitDelay = []string{"PATH=/usr/sbin:/usr/bin:/sbin:/bin", "HOME=/root"}, time.Second
	output, err := command.CombinedOutput()
	return strings.TrimSpace(string(output)), err
}

// run fails the test unless the script succeeds, with all these parts in its output.
func (c *container) run(script string, parts ...string) string {
	c.t.Helper()
	output, err := c.try(script)
	if err != nil {
		c.t.Fatalf("%s\nended with %v:\n%s", script, err, output)
	}
	contains(c.t, output, parts...)
	return output
}

// fails is run for a script that must fail.
func (c *container) fails(script string, parts ...string) {
	c.t.Helper()
	output, err := c.try(script)
	if err == nil {
		c.t.Fatalf("%s\nsucceeded:\n%s", script, output)
	}
	contains(c.t, output, parts...)
}

// await repeats a script until it succeeds.
func (c *container) await(script string) {
	c.t.Helper()
	until(c.t, script, func() bool {
		_, err := c.try(script)
		return err == nil
	})
}

func until(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for end := time.Now().Add(patience); !holds(); time.Sleep(100 * time.Millisecond) {
		if time.Now().After(end) {
			t.Fatalf("not within %v: %s", patience, what)
		}
	}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func contains(t *testing.T, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Fatalf("want %q in:\n%s", part, text)
		}
	}
}
