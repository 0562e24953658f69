package presence

import (
	"fmt"
	"net/http"
	"os"
	"path"
	"path/filepath"
	"regexp"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/qmesh/qmesh/broker"
	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/sidecar"
)

func TestWebhooksFollowAMachinesLife(t *testing.T) {
	t.Parallel()
	all, picky := meshtest.NewReceiver(t), meshtest.NewReceiver(t)
	mesh := meshtest.New(t, all.For(), picky.For("machine.revoked"))
	office, shop := mesh.Join("office", nil), mesh.Join("shop", nil)

	mesh.Do(http.MethodPut, "/v1/admin/machines/shop/labels", `{"labels":{"site":"paris"}}`).OK()
	office.Do(http.MethodPut, "/v1/secrets/tls", "a key").OK()
	mesh.Do(http.MethodPut, "/v1/admin/secrets/tls/machines/shop", "").OK()
	ready := all.Await("secret.ready", "shop")
	meshtest.Equal(t, "what is ready", fmt.Sprint(ready.Data.Secret, " ", ready.Data.Version), "tls 1")

	shop.Stop()
	twin := mesh.Machine("shop")
	meshtest.Must(t, os.CopyFS(twin.Config.StateDir, os.DirFS(shop.Config.StateDir)))
	shop.Start().Reaches(localapi.Connected)
	twin.Start()
	all.Await("machine.cloned", "shop")

	mesh.Do(http.MethodPost, "/v1/admin/machines/shop/revoke", "").OK()
	mesh.Do(http.MethodDelete, "/v1/admin/machines/shop", "").OK()
	mesh.Do(http.MethodDelete, "/v1/admin/machines/office", "").OK()
	all.Await("machine.revoked", "office")
	picky.Await("machine.revoked", "office")
	meshtest.Equal(t, "all events", all.Taken(), []string{
		"machine.pending office", "machine.pending shop", "secret.ready shop", "machine.cloned shop", "machine.revoked shop", "machine.revoked office",
	})
	meshtest.Equal(t, "the chosen events", picky.Taken(), []string{"machine.revoked shop", "machine.revoked office"})
}

func TestWebhooksFollowADevicesHealth(t *testing.T) {
	t.Parallel()
	var status atomic.Int32
	status.Store(http.StatusServiceUnavailable)
	receiver, app := meshtest.NewReceiver(t), meshtest.App(t, func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(int(status.Load())) })
	mesh := meshtest.New(t, receiver.For("device.unhealthy", "device.healthy"))
	shop := mesh.Join("shop", nil, func(c *sidecar.Config) {
		c.HealthInterval = protocol.Duration(50 * time.Millisecond)
		c.Devices = []sidecar.Device{{Name: "front", Type: "printer", Handlers: []sidecar.Handler{{Message: "print", URL: app, Health: "/health"}}}}
	})
	sick := receiver.Await("device.unhealthy", "shop").Data
	meshtest.Equal(t, "the device", sick.Device+" "+sick.DeviceType, "front printer")

	shop.Stop()
	shop.Start().Reaches(localapi.Connected)
	shop.Offer("back", "scale", "weigh", app) // which returns once the broker has the list
	meshtest.Equal(t, "the verdict after a restart", strings.Contains(mesh.Do(http.MethodGet, "/v1/admin/machines/shop", "").Body, `"healthy":false`), true)
	status.Store(http.StatusOK)
	receiver.Await("device.healthy", "shop")
	meshtest.Equal(t, "all events", receiver.Taken(), []string{"device.unhealthy shop", "device.healthy shop"})
}

func TestAThousandDevicesThatShareACheckRaiseOneEvent(t *testing.T) {
	t.Parallel()
	receiver, app := meshtest.NewReceiver(t), meshtest.App(t, func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusServiceUnavailable) })
	mesh := meshtest.New(t, receiver.For("device.unhealthy"))
	mesh.Join("shop", nil, func(c *sidecar.Config) {
		c.HealthInterval = protocol.Duration(50 * time.Millisecond)
		for i := range 1000 {
			c.Devices = append(c.Devices, sidecar.Device{Name: fmt.Sprint("d", i), Type: "printer", Handlers: []sidecar.Handler{{Message: "print", URL: app, Health: "/health"}}})
		}
	})
	meshtest.Equal(t, "the text", receiver.Await("device.unhealthy", "shop").Text, "shop reports 1000 of its devices as unhealthy")
}

func TestAReplacedHostIsAnnouncedAsRevoked(t *testing.T) {
	t.Parallel()
	receiver := meshtest.NewReceiver(t)
	mesh := meshtest.New(t, receiver.For("machine.revoked"))
	enrol := func(order string) {
		invite := meshtest.Decode[localapi.ProvisionToken](mesh.Do(http.MethodPost, "/v1/admin/invites", order))
		mesh.Machine("shop", func(c *sidecar.Config) { c.ProvisionToken = invite.Token }).Start().Reaches(localapi.Connected)
	}
	enrol(`{"name":"shop"}`)
	enrol(`{"name":"shop","replace":true}`)
	mesh.Do(http.MethodPost, "/v1/admin/machines/shop/revoke", "").OK()
	meshtest.Until(t, "both have come", func() bool { return len(receiver.Taken()) >= 2 })
	both := receiver.Attempts()
	meshtest.Equal(t, "the texts", []string{both[0].Text, both[1].Text}, []string{"shop was replaced by a new host, and the old one is revoked", "shop was revoked"})
}

func TestAMachineThatFailsToRenewIsAnnounced(t *testing.T) {
	t.Parallel()
	receiver := meshtest.NewReceiver(t)
	mesh := meshtest.New(t, receiver.For(), offlineAfter(time.Second), func(c *broker.Config) { c.CertLifetime = protocol.Duration(12 * time.Second) })
	shop := mesh.Join("shop", nil)
	shop.Stop()
	meshtest.Equal(t, "the end", receiver.Await("machine.expiring", "shop").Data.ExpiresAt, record(mesh.Socket, "shop").ExpiresAt)
	meshtest.Until(t, "it has expired", func() bool { return record(mesh.Socket, "shop").Status == "expired" })
	shop.Start()
	meshtest.Until(t, "it waits again", func() bool { return strings.Count(fmt.Sprint(receiver.Taken()), "machine.pending shop") == 2 })
}

func TestAnEventOutlivesAKilledBrokerAndADeadReceiver(t *testing.T) {
	t.Parallel()
	receiver, gone := meshtest.NewReceiver(t), meshtest.FreeAddress(t)
	receiver.Status.Store(http.StatusBadGateway)
	silent := meshtest.App(t, func(http.ResponseWriter, *http.Request) { <-t.Context().Done() })
	hub := meshtest.NewBroker(t, fmt.Sprintf("log_level: debug\nwebhooks: [{url: %q, secret: %s}, {url: %q, secret: %[2]s}, {url: %[4]q, secret: %[2]s}]",
		silent+"/hush", receiver.Secret, "http://user:hush@"+gone+"/hush?hush", receiver.URL)).Start()
	(&meshtest.Mesh{Socket: hub.Socket, Config: broker.Config{Listen: hub.Address}}).Join("shop", nil)
	meshtest.Until(t, "it is tried again", func() bool { return len(receiver.Attempts()) >= 2 })
	meshtest.Contains(t, meshtest.Scrape(t, hub.Metrics), "qmesh_broker_webhook_deliveries_pending 3")

	hub.Kill()
	receiver.Status.Store(http.StatusOK)
	hub.Start()
	taken, first := receiver.Await("machine.pending", "shop"), receiver.Attempts()[0]
	first.Taken = true
	meshtest.Equal(t, "the event, with its ID", taken, first)
	meshtest.Contains(t, hub.Log.String(), "webhook=2", "connection refused", "webhook=3", "answered 502")
	for _, private := range []string{"hush", gone, path.Base(receiver.URL), strings.TrimPrefix(receiver.Secret, "whsec_")} {
		meshtest.Equal(t, "the log has "+private, strings.Contains(hub.Log.String(), private), false)
	}
}

func TestWebhooksAreReloadedAndTested(t *testing.T) {
	t.Parallel()
	receiver, hub := meshtest.NewReceiver(t), meshtest.NewBroker(t, "").Start()
	none := hub.CLI("admin", "webhook", "test")
	meshtest.Equal(t, "the status without webhooks", none.Status, 1)
	meshtest.Contains(t, none.Stderr, "no webhooks", "reload")

	file := filepath.Join(hub.Folder, "secret")
	meshtest.Must(t, os.WriteFile(file, []byte(receiver.Secret+"\r\n"), 0o600))
	reload := func(yaml string, webhooks int) meshtest.Result {
		hub.Configure(yaml)
		hub.Signal(syscall.SIGHUP)
		meshtest.Until(t, "it is reloaded", func() bool {
			return strings.Count(hub.Do(http.MethodPost, "/v1/admin/webhooks/test", "").Body, `"number"`) == webhooks
		})
		return hub.CLI("admin", "webhook", "test")
	}
	urlFile := filepath.Join(hub.Folder, "url")
	meshtest.Must(t, os.WriteFile(urlFile, []byte(receiver.URL+"\n"), 0o600))
	entry := fmt.Sprintf("webhooks:\n- {url_file: %s, secret_file: %s, events: machine.pending}\n", urlFile, file)
	meshtest.Equal(t, "the status", reload(entry, 1).Status, 0)
	receiver.Await("webhook.test", "")
	(&meshtest.Mesh{Socket: hub.Socket, Config: broker.Config{Listen: hub.Address}}).Pending("shop")
	receiver.Await("machine.pending", "shop")

	elsewhere := meshtest.App(t, func(http.ResponseWriter, *http.Request) { t.Error("a redirect was followed") })
	moved := meshtest.App(t, http.RedirectHandler(elsewhere, http.StatusTemporaryRedirect).ServeHTTP)
	failed := reload(entry+fmt.Sprintf("- {url: %q, secret_file: %s}", moved+"/hush", file), 2)
	meshtest.Equal(t, "the status with one that fails", failed.Status, 1)
	meshtest.Contains(t, failed.Stdout+failed.Stderr, "delivered", "answered 307", "1 of 2")
	meshtest.Equal(t, "a path is shown", strings.Contains(failed.Stdout, "hush"), false)
}

func TestABadWebhookStopsTheConfigAndShowsNoSecret(t *testing.T) {
	t.Parallel()
	const url, secret = "url: https://example.invalid/hush", "secret: whsec_hushhushhushhushhushhushhushhush"
	hub := meshtest.NewBroker(t, "")
	sample, err := os.ReadFile("../../../../configs/broker.yaml")
	meshtest.Must(t, err)
	sampleSecret := string(regexp.MustCompile(`secret: whsec_\S*`).Find(sample))
	for entry, words := range map[string]string{
		secret:                                  "webhook 1: url: it must be a URL",
		"url: ftp://hush, " + secret:            "webhook 1: url: it must be a URL",
		"url: 'http://hush:99999', " + secret:   "its port",
		url:                                     "webhook 1: secret: it must be whsec_",
		url + ", secret: whsec_hush":            "24 to 64 bytes",
		url + ", " + sampleSecret:               "make one with: echo whsec_$(openssl rand -base64 32)",
		"url_file: 'https://hush', " + secret:   "url_file: it takes the path of a file",
		"url_file: /none, " + secret:            "url_file: open /none",
		url + ", url_file: /none, " + secret:    "url_file: url is set too",
		url + ", secret_file: whsec_hush":       "it takes the path of a file",
		url + ", secret_file: /none":            "secret_file: open /none",
		url + ", secret_file: /none, " + secret: "keep one",
		url + ", events: [offline], " + secret:  `there is no event "offline"`,
		strings.Repeat(url+", "+secret+"}, {", 16) + url + ", " + secret: "at most 16",
	} {
		hub.Configure("webhooks: [{" + entry + "}]")
		result := meshtest.Run(t, "", "qmesh-broker", "--config", hub.ConfigFile(), "--check-config")
		meshtest.Contains(t, result.Stderr, "config.yaml: webhooks: ", words)
		if result.Status == 0 || strings.Contains(result.Stderr, "hush") {
			t.Errorf("%s gives %d: %s", entry, result.Status, result.Stderr)
		}
	}
}
