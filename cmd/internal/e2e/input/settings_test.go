package input

import (
	"net/http"
	"os/exec"
	"strings"
	"testing"

	"github.com/qmesh/qmesh/broker"
	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/sidecar"
)

func TestMonthsAreNotTakenForMinutes(t *testing.T) {
	t.Parallel()
	for _, key := range []string{
		"audit_retention", "cert_lifetime", "auth_token_lifetime", "temp_auth_lifetime",
		"web:\n  login_lifetime", "web:\n  session_lifetime", "web:\n  key_rotation", "web:\n  key_retention",
	} {
		good, output := check(t, "qmesh-broker", key+": 3M")
		meshtest.Equal(t, key+" is good", good, false)
		meshtest.Contains(t, output, strings.Replace(key, ":\n  ", ".", 1), "ambiguous", "90d", "3m")
	}
	_, output := check(t, "qmesh-broker", "", "QMESH_BROKER_AUDIT_RETENTION=1M")
	meshtest.Contains(t, output, "QMESH_BROKER_AUDIT_RETENTION", "30d")
	good, _ := check(t, "qmesh-broker", "request_timeout: 1M\nauth_token_lifetime: 1H30M")
	meshtest.Equal(t, "minutes that are plain are good", good, true)

	mesh := meshtest.New(t)
	for _, args := range []string{"invite shop --expires 2M", "audit --since 2M", "audit --until 2M"} {
		result := mesh.CLI(strings.Fields("admin " + args)...)
		meshtest.Equal(t, args, result.Status, 2)
		meshtest.Contains(t, result.Stderr, "60d", "2m")
	}
	invite := func(span string) meshtest.Reply {
		return mesh.Do(http.MethodPost, "/v1/admin/invites", `{"name":"shop","expires_in":"`+span+`"}`)
	}
	meshtest.Contains(t, invite("2M").Fails(protocol.InvalidRequest).Message, "60d", "2m")
	invite("2m").OK()
}

func TestZeroIsADefaultOnlyForProgramsThatLackTheSetting(t *testing.T) {
	t.Parallel()
	for program, key := range map[string]string{"qmesh-broker": "offline_after", "qmesh-sidecar": "health_interval"} {
		good, output := check(t, program, key+": 0s")
		meshtest.Equal(t, key+" is good", good, false)
		meshtest.Contains(t, output, "saved: "+key, "more than 0")
	}
	meshtest.New(t, func(c *broker.Config) { c.OfflineAfter = 0 }).Join("shop", nil, func(c *sidecar.Config) { c.HealthInterval = 0 })
}

func TestAVeryShortRetentionIsWarnedOf(t *testing.T) {
	t.Parallel()
	good, output := check(t, "qmesh-broker", "audit_retention: 12m")
	meshtest.Equal(t, "it is good", good, true)
	meshtest.Contains(t, output, "warning: audit_retention", "deleted")
	_, output = check(t, "qmesh-broker", "audit_retention: 30d\nhostname: hub")
	lacks(t, output, "warning")
	log := meshtest.NewBroker(t, "audit_retention: 12m").Start().Log
	meshtest.Until(t, "the log warns", func() bool { return strings.Contains(log.String(), `WARN msg="audit_retention`) })
}

func TestAVariableThatSetsNothingIsWarnedOf(t *testing.T) {
	t.Parallel()
	for name, advice := range map[string]string{
		"QMESH_SIDECAR_BROKR": "QMESH_SIDECAR_BROKER?", "QMESH_SIDCAR_BROKER": "QMESH_SIDECAR_BROKER?", "QMESH_BROKER": "QMESH_SIDECAR_BROKER?",
		"qmesh_sidecar_state-dir": "QMESH_SIDECAR_STATE_DIR?", "QMESH_SIDECAR_TOKEN": "QMESH_SIDECAR_PROVISION_TOKEN?",
		"QMESH_SIDECAR_DEVICES": "config file", "QMESH_SIDECAR_COLOUR": "no such setting",
	} {
		good, output := check(t, "qmesh-sidecar", "", name+"=s3cret")
		meshtest.Equal(t, "it is good", good, true)
		meshtest.Contains(t, output, name+" is ignored", advice)
		lacks(t, output, "s3cret")
	}
	others := []string{"QMESH_SOCKET=/a", "QMESH_BROKER_HOSTNAME=hub", "QMESH_SIDECAR_NAME=a", "QMESH_BROKER_SERVICE_HOST=a", "QMESH_BROKER_PORT=tcp://a:1"}
	for _, program := range []string{"qmesh-sidecar", "qmesh-broker"} {
		_, output := check(t, program, "", others...)
		lacks(t, output, "warning")
	}

	broker := meshtest.NewBroker(t, "")
	broker.Env = []string{"QMESH_BROKER_LISTN=:1"}
	broker.Start()
	meshtest.Until(t, "the log warns", func() bool { return strings.Contains(broker.Log.String(), "did you mean QMESH_BROKER_LISTEN?") })

	cli := exec.CommandContext(t.Context(), meshtest.Binary(t, "qmesh"), "--version")
	cli.Env = []string{"QMESH_SOCKT=/a"}
	output, err := cli.CombinedOutput()
	meshtest.Must(t, err)
	meshtest.Contains(t, string(output), "did you mean QMESH_SOCKET?")
}

func TestAddressesAndSizesAsPeopleWriteThem(t *testing.T) {
	t.Parallel()
	good, output := check(t, "qmesh-broker", "max_message_size: 1.5MiB\nhostname: https://hub:4433/", `QMESH_BROKER_KEEPALIVE="5s"`)
	meshtest.Equal(t, output, good, true)
	_, output = check(t, "qmesh-broker", "max_message_size: 10M")
	meshtest.Contains(t, output, "10MiB or 10MB")

	mesh := meshtest.New(t)
	shop := mesh.Pending("shop", func(c *sidecar.Config) { c.Broker = []string{"https://" + mesh.Config.Listen + "/"} })
	meshtest.Equal(t, "the broker", shop.Status().Broker, mesh.Config.Listen)
	meshtest.Equal(t, "the state", shop.Status().State, localapi.Pending)
}
