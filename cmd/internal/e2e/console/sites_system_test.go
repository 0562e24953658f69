//go:build system

package console

import (
	"fmt"
	"testing"

	"github.com/chromedp/cdproto/emulation"
	"github.com/chromedp/chromedp"
	"github.com/chromedp/chromedp/kb"

	"github.com/qmesh/qmesh/broker"
	"github.com/qmesh/qmesh/cmd/internal/meshtest"
)

const listedSites = `[...document.querySelectorAll("[id^=site-]")].map((link) => link.textContent)`

func TestASiteThatGoesDownRisesToTheTopOfTwoHundred(t *testing.T) {
	mesh, b := signedIn(t)
	var tills []string
	for i := range 199 {
		tills = append(tills, fmt.Sprintf("shop-%03d-till", i))
	}
	b.provision(tills...)
	for _, name := range tills {
		b.label(name, "site="+name[:len("shop-000")])
	}
	till := mesh.Join("zurich-till", []string{"shop"})
	b.label("zurich-till", "site=zurich")

	b.click(`nav [href="/sites"]`)
	b.until(element("#sites-all b") + `?.textContent === "200"`)
	meshtest.Equal(t, "the first page", len(evaluate[[]string](b, listedSites)), 50)
	till.Stop()
	b.until(listedSites + `[0] === "zurich" && ` + element("#sites-down b") + `.textContent === "1"`)
	b.click("#site-zurich")
	b.until(element("tr.away .pill.offline") + ` && document.querySelectorAll("tbody tr").length === 1`)
	till.Start()
	b.until(element("tr:not(.away) .pill.approved"))
}

func withManyRoles(t *testing.T, mesh *meshtest.Mesh) {
	for i := range 200 {
		mesh.Config.Roles = append(mesh.Config.Roles, broker.Role{Name: fmt.Sprintf("role-%03d", i), Submit: []string{"print"}})
	}
	meshtest.Must(t, mesh.Broker.Reload(t.Context(), mesh.Config))
}

func TestRolesAreFoundAmongTwoHundred(t *testing.T) {
	mesh, b := signedIn(t)
	withManyRoles(t, mesh)
	b.provision("till")
	b.Approve("till", "role-199")
	b.open("/machines/" + b.record("till").ID)
	const shown = `[...document.querySelectorAll("[name=role]")].filter((box) => box.checkVisibility()).map((box) => box.value)`
	meshtest.Equal(t, "the first", evaluate[string](b, shown+"[0]"), "role-199")
	meshtest.Equal(t, "the button is on the first screen", evaluate[bool](b, element(`[action$="/roles"] button`)+".getBoundingClientRect().bottom < innerHeight"), true)
	b.click("[data-finder]")
	b.press("E-142" + kb.Enter)
	b.until(shown + `.join() === "role-199,role-142"`)
	b.click("[name=role][value=role-142]")
	b.sees("2 ticked")
	b.click(`[action$="/roles"] button`)
	b.sees("The roles are saved")
	meshtest.Equal(t, "the roles", b.record("till").Roles, []string{"role-199", "role-142"})
}

func TestManyAreChangedWithoutScripts(t *testing.T) {
	mesh, b := signedIn(t)
	withManyRoles(t, mesh)
	b.provision(append(shops(60), "depot")...)
	_, err := chromedp.Call(b.ctx, emulation.SetScriptExecutionDisabled, emulation.SetScriptExecutionDisabledParams{Value: true})
	meshtest.Must(t, err)
	b.open("/machines?q=shop")
	b.click("[name=machine]")
	b.sees("Selected") // a script would have put the count there
	b.click("[name=all]")
	b.click("#approve")
	b.sees("Approve 60 machines?")
	b.click("[name=role][value=role-180]")
	b.click("[name=site]")
	b.press("paris" + kb.Enter)
	b.sees("Approved.", "site=paris")
	last := b.record("shop-00059")
	meshtest.Equal(t, "one of the second page", fmt.Sprint(last.Status, last.Roles, last.Labels), "approved[role-180] site=paris")
	meshtest.Equal(t, "one that did not match", b.record("depot").Status, "pending")
}

func TestALogsReadersAndASecretsSelectorInABrowser(t *testing.T) {
	mesh, b := signedIn(t)
	furnish(mesh, b.site)
	b.open("/data")
	b.click("td summary:not(.danger)")
	b.click("[name=where]")
	b.press("site=head-office" + kb.Enter)
	b.sees("Assigned.", "All that match site=head-office")
	b.click(".picks summary")
	b.sees("Unassign all that match site=head-office?")
	b.click(".picks button")
	b.until(`document.body.innerText.includes("Removed.") && !` + element(".picks"))
	b.click(`[href="/data/logs/sales"]`)
	b.sees("up to date")
}
