package signin

import (
	"net/http"
	"net/url"
	"strings"
	"testing"

	"github.com/qmesh/qmesh/broker"
	"github.com/qmesh/qmesh/cmd/internal/meshtest"
)

func TestTheConsoleOpensOnThePageThatAnOperatorMaySee(t *testing.T) {
	t.Parallel()
	h := newHub(t)
	ada := h.operator("ada", "viewer")
	allow := func(rights ...string) {
		h.Config.Roles[2] = broker.Role{Name: "viewer", Submit: rights}
		meshtest.Must(t, h.Broker.Reload(t.Context(), h.Config))
	}
	for right, want := range map[string]string{
		"admin/code/approve": "/enrol", "admin/invite/create": "/tokens", "admin/token/*": "/tokens", "admin/secret/list": "/data", "admin/log/list": "/data",
		"admin/session/list": "/operators", "admin/api-key/create": "/operators", "admin/broker/list": "/brokers", "admin/audit/list": "/audit",
	} {
		allow(right, "admin/audit/list")
		meshtest.Equal(t, "the first page with "+right, ada.get("/").is(http.StatusSeeOther).header.Get("Location"), want)
		page := ada.get(want).is(http.StatusOK).body
		meshtest.Contains(t, page, `<a href="/audit"`)
		meshtest.Equal(t, "the menu offers the machines", strings.Contains(page, `<a href="/machines"`), false)
	}
	ada.get("/machines").is(http.StatusForbidden)

	allow("admin/code/approve")
	device, _ := h.applyAs("shop")
	next := ada.submit("/enrol", url.Values{"user_code": {device.UserCode}, "decision": {"approve"}}).is(http.StatusSeeOther).header.Get("Location")
	meshtest.Contains(t, ada.get(next).is(http.StatusOK).body, "Approved.")

	allow("admin/signing-key/rotate")
	meshtest.Contains(t, ada.get("/").is(http.StatusForbidden).body, "open no page")
}
