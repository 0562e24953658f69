// Package sites tests a fleet of sites: labels, selectors, roles with a scope, and calls that keep to their site.
package sites

import (
	"encoding/json"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"testing"

	"github.com/qmesh/qmesh/broker"
	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/sidecar"
)

func TestMain(m *testing.M) { meshtest.Main(m) }

func shopRoles(c *broker.Config) {
	c.Roles = []broker.Role{
		{Name: "till", Submit: []string{"print", "log/sales-$site"}, To: "site=$site"},
		{Name: "printer", Provide: []string{"print"}},
		{Name: "office", Submit: []string{"print"}, Provide: []string{"log/sales-*"}},
	}
}

// fleet is a mesh whose printers answer with the site and the role that they were told.
type fleet struct {
	*meshtest.Mesh
	app string
}

func newFleet(t *testing.T, tune ...func(*broker.Config)) *fleet {
	t.Helper()
	return &fleet{meshtest.New(t, tune...), meshtest.App(t, func(w http.ResponseWriter, r *http.Request) {
		_, _ = w.Write([]byte(strings.Join(r.Header.Values(localapi.HeaderSite), "+") + " " + r.Header.Get(localapi.HeaderRole)))
	})}
}

// labelsOf reads "site=paris,tier=gold".
func labelsOf(text string) protocol.Labels {
	labels := protocol.Labels{}
	for pair := range strings.FieldsFuncSeq(text, func(r rune) bool { return r == ',' }) {
		key, value, _ := strings.Cut(pair, "=")
		labels[key] = value
	}
	return labels
}

// add joins a machine with these labels and roles.
func (f *fleet) add(name, labels, roles string, tune ...func(*sidecar.Config)) *meshtest.Machine {
	f.T.Helper()
	m := f.Pending(name, tune...)
	f.Do(http.MethodPost, "/v1/admin/machines/"+name+"/approve", meshtest.JSON(localapi.Approval{Roles: strings.Fields(roles), Labels: labelsOf(labels)})).OK()
	m.Reaches(localapi.Connected)
	return m
}

func (f *fleet) addPrinter(name, labels, roles string) *meshtest.Machine {
	f.T.Helper()
	m := f.add(name, labels, roles)
	m.Offer("front", "printer", "print", f.app)
	return m
}

func (f *fleet) shop(site string) (till, printer *meshtest.Machine) {
	f.T.Helper()
	return f.add(site+"-till", "site="+site, "till"), f.addPrinter(site+"-printer", "site="+site, "printer")
}

func (f *fleet) label(name, labels string) {
	f.T.Helper()
	f.Do(http.MethodPut, "/v1/admin/machines/"+name+"/labels", meshtest.JSON(localapi.LabelAssignment{Labels: labelsOf(labels)})).OK()
}

func (f *fleet) record(name string) localapi.Machine {
	f.T.Helper()
	return meshtest.Decode[localapi.Machine](f.Do(http.MethodGet, "/v1/admin/machines/"+name, ""))
}

// switchOff returns once the broker knows.
func (f *fleet) switchOff(m *meshtest.Machine) {
	f.T.Helper()
	m.Stop()
	meshtest.Until(f.T, m.Config.Name+" is offline", func() bool { return !f.record(m.Config.Name).Online })
}

func (f *fleet) explain(from, to, message string) localapi.Explanation {
	f.T.Helper()
	query := url.Values{"from": {from}, "to": {to}, "message": {message}}
	return meshtest.Decode[localapi.Explanation](f.Do(http.MethodGet, "/v1/admin/explain?"+query.Encode(), ""))
}

// answering returns who answers a dozen calls to any printer, in order.
func answering(from *meshtest.Machine, headers ...string) string {
	from.T.Helper()
	var names []string
	for range 12 {
		names = append(names, from.Call("@printer/print", "", headers...).OK().Header.Get(localapi.HeaderFrom))
	}
	return sorted(names)
}

func sorted(names []string) string {
	return strings.Join(slices.Compact(slices.Sorted(slices.Values(names))), " ")
}

func discovered(from *meshtest.Machine, query string) string {
	from.T.Helper()
	var names []string
	for _, device := range meshtest.Decode[localapi.MeshDeviceList](from.Do(http.MethodGet, "/v1/mesh/devices"+query, "")).Devices {
		names = append(names, device.Machine)
	}
	return sorted(names)
}

// lines returns who answered a fan-out, and its last line.
func lines(t *testing.T, reply meshtest.Reply) (answered string, last localapi.Summary) {
	t.Helper()
	var names []string
	for line := range strings.Lines(reply.OK().Body) {
		var result localapi.Result
		meshtest.Must(t, json.Unmarshal([]byte(line), &result))
		if result.Status == http.StatusOK {
			names = append(names, result.Machine)
		}
		meshtest.Must(t, json.Unmarshal([]byte(line), &last))
	}
	return sorted(names), last
}
