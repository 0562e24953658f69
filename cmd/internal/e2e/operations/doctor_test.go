package operations

import (
	"encoding/json"
	"net/http"
	"strings"
	"testing"

	"github.com/qmesh/qmesh/broker"
	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/sidecar"
)

// complaints runs the doctor, and returns the checks that did not pass with their verdicts.
func complaints(t *testing.T, socket *meshtest.Socket) string {
	t.Helper()
	result := socket.CLI("doctor", "--json")
	var diagnosis localapi.Diagnosis
	meshtest.Must(t, json.Unmarshal([]byte(result.Stdout), &diagnosis))
	var found []string
	for _, check := range diagnosis.Checks {
		if check.Verdict == localapi.Fail || check.Verdict == localapi.Warning {
			found = append(found, string(check.Verdict)+" "+check.Name)
			meshtest.Equal(t, "a hint for "+check.Name, check.Hint != "", true)
		}
	}
	all := strings.Join(found, ", ")
	meshtest.Equal(t, "a failing exit status", result.Status == 1, strings.Contains(all, "fail"))
	return all
}

func TestDoctorFollowsAMachine(t *testing.T) {
	t.Parallel()
	mesh := meshtest.New(t)
	shop := mesh.Machine("shop")
	meshtest.Equal(t, "with no sidecar", complaints(t, shop.Socket), "fail socket")
	shop.Start().Reaches(localapi.Pending)
	meshtest.Equal(t, "pending", complaints(t, shop.Socket), "fail approval")
	mesh.Approve("shop")
	shop.Reaches(localapi.Connected)
	shop.Offer("front", "printer", "print", meshtest.App(t, meshtest.Echo))
	meshtest.Equal(t, "connected", complaints(t, shop.Socket), "")
	meshtest.Contains(t, shop.CLI("doctor").Stdout, "socket", "dns", "udp", "tcp", "clock", "pin", "certificate", "approval", "handler front print")
	meshtest.Equal(t, "refusals that the probes caused", strings.Contains(meshtest.JSON(mesh.Audit()), "handshake"), false)

	shop.Offer("back", "scanner", "scan", "http://"+meshtest.FreeAddress(t))
	meshtest.Equal(t, "with a dead handler", complaints(t, shop.Socket), "fail handler back scan")
	shop.Do(http.MethodDelete, "/v1/devices/back", "").OK()
	mesh.Stop()
	shop.Reaches(localapi.Connecting)
	meshtest.Equal(t, "with no broker", complaints(t, shop.Socket), "fail udp, fail tcp, fail approval")
	mesh.Config.StateDir += "-rebuilt"
	mesh.Start()
	meshtest.Equal(t, "with another CA", complaints(t, shop.Socket), "fail pin, fail approval")
}

func TestDoctorWarnsOfChangesThatTheBrokerRefuses(t *testing.T) {
	t.Parallel()
	mesh := meshtest.New(t, func(c *broker.Config) {
		c.Roles = []broker.Role{{Name: "till", Submit: []string{"log/sales"}, Provide: []string{"log/sales"}}}
	})
	shop := mesh.Join("shop", []string{"till"})
	mesh.Stop()
	shop.Reaches(localapi.Connecting)
	shop.Do(http.MethodPost, "/v1/logs/sales/changes?doc=a", "a sale").OK()
	meshtest.Equal(t, "offline", complaints(t, shop.Socket), "fail udp, fail tcp, fail approval")
	shop.Stop()
	mesh.Start()
	mesh.Do(http.MethodPut, "/v1/admin/machines/shop/roles", `{"roles":[]}`).OK()
	shop.Start()
	meshtest.Until(t, "the doctor warns", func() bool { return complaints(t, shop.Socket) == "warn logs" })
	meshtest.Contains(t, shop.CLI("doctor").Stdout, "the log sales stay unsent")
	mesh.Approve("shop", "till")
	meshtest.Until(t, "the warning goes", func() bool { return complaints(t, shop.Socket) == "" })
}

func TestDoctorBeforeEnrolment(t *testing.T) {
	t.Parallel()
	mesh := meshtest.New(t)
	for want, tune := range map[string]func(*sidecar.Config){
		"fail enrolment": func(c *sidecar.Config) { c.Broker = nil },
		"fail dns, fail certificate, fail approval": func(c *sidecar.Config) {
			c.Broker, c.Nameserver = []string{"hub.example.com"}, meshtest.FreeAddress(t)
		},
		"fail pin, fail certificate, fail approval": func(c *sidecar.Config) { c.CAPin = "sha256:" + strings.Repeat("0", 64) },
	} {
		machine := mesh.Machine("shop", tune).Start()
		meshtest.Until(t, "it has tried", func() bool { return machine.Status().LastError != "" || machine.Config.Broker == nil })
		meshtest.Equal(t, "the complaints", complaints(t, machine.Socket), want)
	}
}
