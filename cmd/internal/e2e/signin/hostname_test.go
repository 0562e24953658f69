package signin

import (
	"net"
	"net/http"
	"net/url"
	"os"
	"strings"
	"syscall"
	"testing"

	"github.com/qmesh/qmesh/broker"
	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/localapi"
)

func TestTheMakerOfALinkIsWarnedUntilHostnameIsReloaded(t *testing.T) {
	t.Parallel()
	p := newProvider(t, "sso")
	h := newHub(t, p.configure, func(c *broker.Config) { c.Hostname = broker.DefaultConfig().Hostname })
	ada := h.operator("ada")
	shown := func() []string {
		token, invite := h.CLI("admin", "token", "create"), h.CLI("admin", "invite", "shop")
		meshtest.Equal(t, "the lines of data", strings.Count(token.Stdout+invite.Stdout, "\n"), 2)
		return []string{
			token.Stdout + token.Stderr, invite.Stdout + invite.Stderr, h.CLI("admin", "token", "create", "--json").Stdout,
			ada.submit("/tokens", url.Values{}).is(http.StatusOK).body, ada.get("/enrol").is(http.StatusOK).body,
		}
	}
	_, port, _ := net.SplitHostPort(h.Config.Listen)
	reload := func(hostname string) {
		h.Config.Hostname = hostname
		meshtest.Must(t, h.Broker.Reload(t.Context(), h.Config))
	}
	own, err := os.Hostname()
	meshtest.Must(t, err)
	for _, text := range shown() {
		meshtest.Contains(t, text, strings.ToLower(own)+":"+port, "set hostname")
	}
	for _, useless := range []string{"0.0.0.0", "hub.invalid"} {
		reload(useless)
		meshtest.Contains(t, h.CLI("admin", "token", "create").Stderr, "warning: ", useless)
	}

	reload("Hub.Example.com")
	for _, text := range shown() {
		meshtest.Contains(t, text, "hub.example.com:"+port)
		meshtest.Equal(t, "it warns", strings.Contains(text, "set hostname"), false)
	}
	meshtest.Must(t, h.chain()[0].VerifyHostname("hub.example.com"))
	meshtest.Contains(t, ada.get("/brokers").body+h.Broker.Summary(), "serving hub.example.com:"+port)
	meshtest.Contains(t, ada.get("/login/start?provider=sso").header.Get("Location"), url.QueryEscape("https://hub.example.com:"+port+"/login/callback"))

	h.Config.Hostname, h.Config.ProvisionTokens = "other.example.com", []string{"short"}
	meshtest.Equal(t, "a bad config is taken", h.Broker.Reload(t.Context(), h.Config) == nil, false)
	meshtest.Contains(t, h.invite(localapi.NewInvite{Name: "shop"}).Join, "@hub.example.com:")
}

func TestSIGHUPAppliesHostname(t *testing.T) {
	t.Parallel()
	hub := meshtest.NewBroker(t, "").Start()
	config, err := os.ReadFile(hub.ConfigFile())
	meshtest.Must(t, err)
	writeFile(t, hub.ConfigFile(), []byte(strings.Replace(string(config), "hostname: "+hub.Address, "hostname: hub.example.com:443", 1)))
	hub.Signal(syscall.SIGHUP)
	meshtest.Until(t, "it has reloaded", func() bool { return strings.Contains(hub.Log.String(), "reloaded the config") })
	meshtest.Contains(t, hub.CLI("admin", "token", "create").Stdout, "@hub.example.com:443?")
	meshtest.Equal(t, "it asks for a restart", strings.Contains(hub.Log.String(), "need a restart"), false)
}
