package sites

import (
	"strings"
	"testing"

	"github.com/qmesh/qmesh/cmd/internal/meshtest"
)

// run runs qmesh with an answer on its standard input, and checks how it ends.
func run(socket *meshtest.Socket, answer, args string, status int, parts ...string) {
	socket.T.Helper()
	result := meshtest.Run(socket.T, answer, "qmesh", append([]string{"--socket", socket.Path}, strings.Fields(args)...)...)
	meshtest.Contains(socket.T, result.Stdout+result.Stderr, parts...)
	meshtest.Equal(socket.T, "the exit status of "+args+", which said "+result.Stderr, result.Status, status)
}

func TestTheCLIChangesManyMachinesOnlyWhenItIsSure(t *testing.T) {
	t.Parallel()
	f := newFleet(t, shopRoles)
	for _, name := range []string{"a", "b", "c"} {
		f.Pending(name)
	}
	hub := f.Socket
	run(hub, "", "admin machine approve a b --site Paris --label tier=gold", 1, "2 machines: a, b", "--yes")
	run(hub, "y\n", "admin machine approve a nobody", 1, "nobody")
	meshtest.Equal(t, "who is approved", f.listed("status=approved"), "")
	run(hub, "y\n", "admin machine approve a b --site Paris --label tier=gold", 0, "site=paris,tier=gold")
	run(hub, "", "admin machine label c site=lyon", 0)
	run(hub, "", "admin machine approve --where site --yes", 0, "1 machine: c")
	run(hub, "", "admin machine label --where site=paris tier- Canary=yes --yes", 0)
	meshtest.Equal(t, "the labels", f.record("b").Labels.String(), "canary=yes,site=paris")
	run(hub, "", "admin machine roles --where canary till printer --yes", 0)
	run(hub, "", "admin machine roles b,c office --yes", 0)
	meshtest.Equal(t, "the roles", [][]string{f.record("a").Roles, f.record("c").Roles}, [][]string{{"till", "printer"}, {"office"}})
	run(hub, "", "admin machine list --where site=lyon", 0, "site=lyon")
	run(hub, "", "admin explain a c print", 0, "no: ", "site=lyon")

	for _, wrong := range []string{"revoke --where= --yes", "revoke --yes", "revoke a --where site --yes", "label a", "label a site=", "list --where a=="} {
		run(hub, "", "admin machine "+wrong, 2)
	}
	run(hub, "", "admin machine revoke --where site=nice --yes", 1, "no machine matches")
	run(hub, "n\n", "admin machine revoke --where site=paris", 1, "Revoke 2 machines?")
	run(hub, "yes\n", "admin machine revoke --where site=paris", 0)
	meshtest.Equal(t, "who is revoked", f.listed("status=revoked"), "a b")
}

func TestTheCLINamesTheMachinesThatAFanOutMissed(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	office := f.add("office", "", "")
	f.addPrinter("paris", "site=paris", "")
	f.switchOff(f.addPrinter("lyon", "site=lyon", ""))
	run(office.Socket, "", "call @printer print --all", 0, "1 of 2 answered", "Offline: lyon")
	run(office.Socket, "", "call @printer print --all --require-all", 1, "1 of 2 answered")
	run(office.Socket, "", "call @printer print --all --require-all --where site=paris", 0, "The one device answered")
	run(office.Socket, "", "call @printer print --where site=lyon", 1, "offline")
	run(office.Socket, "", "call @printer print --where=", 2, "empty")
	run(office.Socket, "", "device list --mesh --where site=lyon", 0, "No device")
}
