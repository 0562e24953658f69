package demo

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"strings"

	"github.com/qmesh/qmesh/cmd/qmesh/internal/api"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
)

// roles are the broker's whole config file.
const roles = `roles:
  - {name: till, submit: [print], to: "site=$site"}
  - {name: printer, provide: [print]}
  - {name: office, submit: [print]}
`

// machine is one of the cast, and is named for its site and its role.
type machine struct {
	*daemon
	site, role string
}

// cast is two shops and an office.
func cast() []*machine {
	return []*machine{{site: "paris", role: "till"}, {site: "paris", role: "printer"}, {site: "lyon", role: "till"}, {site: "lyon", role: "printer"}, {role: "office"}}
}

func (d *demo) startDaemons(ctx context.Context, broker, sidecar string) (err error) {
	d.say("1. Start a broker, and a sidecar on each machine of two shops and an office. These roles serve any number of shops:")
	d.say("     %s", strings.ReplaceAll(strings.TrimSpace(roles), "\n", "\n     "))
	config, empty := filepath.Join(d.folder, "broker.yaml"), filepath.Join(d.folder, "sidecar.yaml")
	if err := errors.Join(os.WriteFile(config, []byte(roles), 0o600), os.WriteFile(empty, nil, 0o600)); err != nil {
		return err
	}
	d.broker, err = d.start(ctx, "broker", broker, config, "QMESH_BROKER_LISTEN=127.0.0.1:0", "QMESH_BROKER_HOSTNAME=127.0.0.1",
		"QMESH_BROKER_STATE_DIR="+filepath.Join(d.folder, "broker"), "QMESH_BROKER_ADMIN_SOCKET="+d.socket("broker"))
	if err != nil {
		return err
	}
	for _, m := range d.machines {
		name := strings.TrimPrefix(m.site+"-"+m.role, "-")
		m.daemon, err = d.start(ctx, name, sidecar, empty, "QMESH_SIDECAR_NAME="+name,
			"QMESH_SIDECAR_STATE_DIR="+filepath.Join(d.folder, name), "QMESH_SIDECAR_SOCKET="+d.socket(name))
		if err != nil {
			return err
		}
	}
	brokers, err := api.Get[localapi.BrokerList](ctx, d.broker.Client, "/v1/admin/brokers")
	for _, only := range brokers.Brokers {
		d.address = only.Address
	}
	return err
}

// enrol approves all before it waits for any, since each asks after its code only every few seconds.
func (d *demo) enrol(ctx context.Context) error {
	d.say("2. Enrol each. It shows a code and a pin, and an operator who sees the same pin approves the code.")
	for _, m := range d.machines {
		if err := d.approve(ctx, m); err != nil {
			return err
		}
	}
	for _, m := range d.machines {
		status, err := m.status(ctx, "connect", func(s localapi.Status) bool { return s.State == localapi.Connected })
		if err != nil {
			return err
		}
		d.say("       %s is %s, over %s", status.Name, status.State, strings.ToUpper(status.Transport))
	}
	return nil
}

func (d *demo) approve(ctx context.Context, m *machine) error {
	d.say("     %s$ qmesh up %s", m.name, d.address)
	if _, err := api.Send[localapi.Status](ctx, m.Client, http.MethodPost, "/v1/up", &localapi.Up{Join: d.address}); err != nil {
		return err
	}
	status, err := m.status(ctx, "show a code", func(s localapi.Status) bool { return s.Code != nil })
	if err != nil {
		return err
	}
	code := status.Code.UserCode
	applicant, err := api.Get[localapi.Applicant](ctx, d.broker.Client, api.Path("/v1/admin/codes/{}", code))
	if err != nil || applicant.Pin != status.Code.Pin {
		return cmp.Or(err, fmt.Errorf("%s shows another pin than the broker's", m.name))
	}
	admission, flags := localapi.Admission{Roles: []string{m.role}}, "--roles "+m.role
	if m.site != "" {
		admission.Labels, flags = protocol.Labels{protocol.SiteLabel: m.site}, flags+" --site "+m.site
	}
	d.say("     broker$ qmesh admin code approve %s %s", code, flags)
	_, err = api.Send[localapi.Applicant](ctx, d.broker.Client, http.MethodPost, api.Path("/v1/admin/codes/{}/approve", code), &admission)
	return err
}

// status waits for one that fits.
func (m *machine) status(ctx context.Context, what string, fits func(localapi.Status) bool) (status localapi.Status, err error) {
	err = m.await(ctx, what, func() bool {
		status, _ = api.Get[localapi.Status](ctx, m.Client, "/v1/status") // an error fits nothing
		return fits(status)
	})
	return status, err
}

func (d *demo) offer(ctx context.Context, app string) error {
	d.say("3. Offer a plain HTTP app in each shop as its printer.")
	for _, m := range d.machines {
		if m.role != "printer" {
			continue
		}
		url := app + "/" + m.site
		d.say("     %s$ qmesh device add front --type printer --handle print=%s", m.name, url)
		device := localapi.Device{Type: "printer", Handlers: []localapi.Handler{{Message: "print", URL: url}}}
		if _, err := api.Send[localapi.Device](ctx, m.Client, http.MethodPut, "/v1/devices/front", &device); err != nil {
			return err
		}
	}
	return nil
}

func (d *demo) calls(ctx context.Context) error {
	d.say("4. Call. A till prints in its own shop and in no other, and the office picks a shop.")
	for _, call := range []struct {
		from, target, where string
		refused             bool
	}{
		{from: "paris-till", target: "@printer"},
		{from: "lyon-till", target: "@printer"},
		{from: "paris-till", target: "lyon-printer", refused: true},
		{from: "office", target: "@printer", where: "site=lyon"},
	} {
		answer, err := d.call(ctx, call.from, call.target, call.where)
		switch {
		case call.refused && errors.Is(err, protocol.NotAllowed):
			answer = "refused: " + protocol.AsError(err).Message
		case call.refused && err == nil:
			return fmt.Errorf("%s has reached %s, which its role forbids", call.from, call.target)
		case err != nil:
			return err
		}
		d.say("       %s", answer)
	}
	return nil
}

func (d *demo) call(ctx context.Context, from, target, where string) (string, error) {
	req, err := api.NewRequest(ctx, http.MethodPost, "/v1/to/"+target+"/print", strings.NewReader("hello"))
	if err != nil {
		return "", err
	}
	flags := "-d hello"
	if where != "" {
		req.Header.Set(localapi.HeaderWhere, where)
		flags += " --where " + where
	}
	d.say("     %s$ qmesh call %s print %s", from, target, flags)
	resp, err := api.New(d.socket(from)).Do(req)
	if err != nil {
		return "", err
	}
	defer resp.Body.Close()
	answer, err := io.ReadAll(resp.Body)
	return strings.TrimSpace(string(answer)), err
}

func (d *demo) openConsole(ctx context.Context) error {
	account := localapi.BreakGlass{Password: strings.ToLower(rand.Text()[:16])}
	if _, err := api.Send[localapi.Operator](ctx, d.broker.Client, http.MethodPut, "/v1/admin/break-glass/demo", &account); err != nil {
		return err
	}
	d.say("5. Open the console. Its certificate is the mesh's own, so the browser warns.")
	d.say("     https://%s    name: demo    password: %s", d.address, account.Password)
	return nil
}

func (d *demo) suggest() {
	self, err := os.Executable()
	if err != nil {
		self = "qmesh"
	}
	d.say(`
The mesh is up. In another terminal, try:

  curl --unix-socket %[2]s -d 'a receipt' http://qmesh/v1/to/@printer/print
  curl --unix-socket %[3]s -i 'http://qmesh/v1/to/lyon-printer:front/print/7?copies=2'
  %[1]s --socket %[4]s admin site list
  %[1]s --socket %[4]s admin explain paris-till lyon-printer print

Ctrl-C stops it, and deletes all that it made.`, self, d.socket("paris-till"), d.socket("office"), d.socket("broker"))
}
