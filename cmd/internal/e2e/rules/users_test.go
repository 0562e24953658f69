//go:build system

package rules_test

import (
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/sidecar"
)

func TestRulesGoByTheKernelsUserAndGroups(t *testing.T) {
	t.Parallel()
	s := newSite(t, sidecar.AppRule{User: "61001", Call: []string{"print"}}, sidecar.AppRule{Group: "62099", Call: []string{"scan"}})
	meshtest.Must(t, os.Chmod(filepath.Dir(s.Path), 0o755))
	meshtest.Must(t, os.Chmod(s.Path, 0o666))
	run := func(who syscall.Credential, args, says string) string {
		t.Helper()
		command := qmesh(t, s.Path, filepath.Join(filepath.Dir(s.Path), "no-login"), args)
		command.Dir, command.SysProcAttr = "/", &syscall.SysProcAttr{Credential: &who}
		output, _ := command.CombinedOutput() // the output decides
		meshtest.Contains(t, string(output), says)
		return string(output)
	}
	till, member := syscall.Credential{Uid: 61001, Gid: 61001}, syscall.Credential{Uid: 61002, Gid: 61002}
	for gid := range uint32(100) {
		member.Groups = append(member.Groups, 62000+gid)
	}
	meshtest.Equal(t, "the app", run(till, "call @printer print", ""), "61001")
	run(till, "call @printer scan", "no rule lets 61001")
	meshtest.Equal(t, "the app", run(member, "call @printer scan", ""), "61002")
	run(member, "call @printer print", "no rule lets 61002")

	run(till, "account create own --no-password", "is made")
	run(till, "account login own --json", `"token"`)
	run(member, "account login own --json", "only for the user who made it")
}
