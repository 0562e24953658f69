//go:build system

package console

import (
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/chromedp/cdproto/input"
	"github.com/chromedp/chromedp"
	"github.com/chromedp/chromedp/kb"

	"github.com/qmesh/qmesh/broker"
	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/sidecar"
)

const markup = `<img src=x onerror=alert(1)><i>"&amp;`

func (b *browser) signInAs(user string) {
	b.T.Helper()
	b.click(`a[href^="/login/start"]`)
	b.click("#username")
	b.press(user + kb.Tab + password + kb.Enter)
}

// signedIn returns a browser in which a break-glass admin has signed in, by the keyboard alone.
func signedIn(t *testing.T) (*meshtest.Mesh, *browser) {
	mesh, s := newMesh(t)
	s.addAccount("ann", "admin")
	b := newBrowser(s)
	b.open("/")
	b.focusIsOn("[name=name]")
	b.press("ann" + kb.Tab + password + kb.Enter)
	b.sees("Needs attention")
	return mesh, b
}

func TestAnOperatorSignsInAndRunsAMachineFromItsCodeToItsEnd(t *testing.T) {
	for _, sameSite := range []string{"lax", "strict"} {
		t.Run(sameSite, func(t *testing.T) {
			hub := func(c *broker.Config) { c.Web.SameSite = sameSite }
			provider, configure := withProvider(t, people{}.with("ann", "Ann", "Example", "ann@example.com").with("bob", "Bob", "Example", "bob@example.com"))
			mesh, s := newMesh(t, configure, hub)
			shop := mesh.Machine("shop", func(c *sidecar.Config) { c.Broker, c.ProvisionToken = nil, "" }).Start()
			shop.Do(http.MethodPost, "/v1/up", meshtest.JSON(localapi.Up{Join: s.address})).OK()
			meshtest.Until(t, "the sidecar shows a code", func() bool { return shop.Status().Code != nil })
			code, b := shop.Status().Code, newBrowser(s, provider.Certificate())

			b.open("/")
			b.signInAs("bob")
			b.sees("The sign-in did not go through")
			b.open(strings.TrimPrefix(code.VerificationURIComplete, s.url))
			b.signInAs("ann")
			b.sees(code.UserCode, code.Pin, "ann@example.com")
			b.click("[name=role][value=shop]")
			b.click("[value=approve]")
			shop.Reaches(localapi.Connected)
			meshtest.Equal(t, "the roles", shop.Status().Roles, []string{"shop"})

			b.click("#open-" + shop.Status().ID)
			b.click("[name=role][value=shop]")
			b.click("[name=role][value=office]")
			b.click(`[action$="/roles"] button`)
			b.sees("The roles are saved")
			meshtest.Until(t, "the machine has its new role", func() bool { return slices.Equal(shop.Status().Roles, []string{"office"}) })

			b.click("summary.danger")
			b.click(`[action$="/revoke"] button`)
			shop.Reaches(localapi.Revoked)
			b.sees("Revoked.", "admin/client/set-roles", "admin/client/revoke")
			events := mesh.Audit()
			revoked := slices.IndexFunc(events, func(e localapi.AuditEvent) bool { return e.Action == "admin/client/revoke" })
			meshtest.Equal(t, "who revoked it", events[revoked].Actor, "operator ann@example.com")

			b.click(".account button")
			b.sees("Continue with Acme SSO")
			b.open("/machines")
			b.sees("Continue with Acme SSO")
		})
	}
}

func TestMarkupShowsAsText(t *testing.T) {
	provider, configure := withProvider(t, people{}.with("ann", "Ann", markup, ""))
	_, s := newMesh(t, configure)
	b := newBrowser(s, provider.Certificate())
	showsText := func(path, selector string) {
		t.Helper()
		b.open(path)
		meshtest.Contains(t, evaluate[string](b, element(selector)+".innerText"), markup)
		meshtest.Equal(t, "elements made of it on "+path, evaluate[int](b, `document.querySelectorAll("i, [onerror]").length`), 0)
	}
	b.open("/")
	b.signInAs("ann")
	b.sees("Needs attention")
	showsText("/", ".who")
	showsText("/operators", "main")
	showsText("/audit", "main")

	code, register := s.apply("till", markup)
	showsText("/enrol?user_code="+code, "dl")
	b.click("[value=approve]")
	b.sees("Waiting for till")
	register()
	showsText("/machines/"+s.record("till").ID, "dl")

	// The script replaces the details, since they change.
	s.Do(http.MethodPost, "/v1/admin/machines/till/approve", `{"messages":["print"]}`).OK()
	b.sees("Limited to", markup)
	meshtest.Equal(t, "elements made of it after an update", evaluate[int](b, `document.querySelectorAll("i, [onerror]").length`), 0)
}

func TestTheListUpdatesLiveKeepsItsTicksAndApprovesMany(t *testing.T) {
	mesh, b := signedIn(t)
	b.provision("shop-1", "shop-2", "shop-3")
	b.open("/machines")
	first, third := "#pick-"+b.record("shop-1").ID, "#pick-"+b.record("shop-3").ID
	b.click(first)
	b.click(third)
	depot := mesh.Pending("depot")
	b.sees("depot", "2 selected")
	meshtest.Equal(t, "the ticks", evaluate[[]string](b, `[...document.querySelectorAll("input:checked")].map((box) => "#" + box.id)`), []string{first, third})
	b.focusIsOn(third)

	b.click("#approve")
	b.sees("Approve 2 machines?")
	b.click("[name=role][value=shop]")
	b.click("#confirm")
	b.sees("Approved.")
	standings := func() (all []string) {
		for _, m := range b.Machines() {
			all = append(all, strings.Join(append(m.Roles, m.Status), " "))
		}
		return all
	}
	meshtest.Equal(t, "after two", standings(), []string{"pending", "shop approved", "pending", "shop approved"})
	b.click("[data-all]")
	b.click("#approve")
	b.sees("Approve 2 machines?", "This leaves out 2 machines")
	b.click("#confirm")
	depot.Reaches(localapi.Connected)
	b.until(`document.querySelector("tbody") && !document.querySelector(".pill.pending")`)
	meshtest.Equal(t, "after all", standings(), []string{"approved", "shop approved", "approved", "shop approved"})

	b.Do(http.MethodDelete, "/v1/admin/users/ann/sessions", "").OK()
	b.sees("This page has stopped updating")
	b.click("#self")
	b.sees("You are signed out")
}

func TestAPageGoesOnUpdatingAfterARefusedAction(t *testing.T) {
	mesh, b := signedIn(t)
	shop := mesh.Pending("shop")
	b.open("/machines/" + shop.Status().ID)
	b.provision("shop")
	rival := slices.DeleteFunc(b.Machines(), func(m localapi.Machine) bool { return m.ID == shop.Status().ID })[0]
	b.Approve(rival.ID)
	b.click(`[action$="/approve"] button`)
	b.sees("tick the box")
	b.Do(http.MethodPost, "/v1/admin/machines/"+shop.Status().ID+"/revoke", "").OK()
	b.until(element("h1 .revoked"))
}

func TestAllWorksByKeyboard(t *testing.T) {
	mesh, b := signedIn(t)
	b.provision("depot")
	shop := mesh.Pending("shop")
	b.press(kb.Tab)
	b.focusIsOn(".skip")
	b.tabTo(`nav [href="/machines"]`, kb.Enter)
	b.sees("depot", "Certificate ends")
	// One event, as from a real keyboard: press sends the character apart, where the page cannot hold it back.
	_, err := chromedp.Call(b.ctx, input.DispatchKeyEvent, input.DispatchKeyEventParams{Type: input.DispatchKeyEventTypeKeyDown, Key: "/", Text: "/"})
	meshtest.Must(t, err)
	b.press("shop" + kb.Enter)
	b.until(`location.search.includes("q=shop") && document.querySelectorAll("tbody tr").length === 1`)
	b.tabTo("[name=machine]", " ")
	b.tabTo("#approve", kb.Enter)
	b.sees("Approve 1 machine?")
	b.tabTo("[name=role][value=shop]", " ")
	b.tabTo("#confirm", kb.Enter)
	shop.Reaches(localapi.Connected)
	meshtest.Equal(t, "the roles", shop.Status().Roles, []string{"shop"})

	b.sees("Approved.")
	b.tabTo("tbody a", kb.Enter)
	b.sees("Fingerprint")
	b.tabTo("summary.danger", kb.Enter)
	b.sees("This cuts the machine off")
	b.press(kb.Tab + kb.Escape)
	b.until(`!document.querySelector("details[open]")`)
	b.focusIsOn("summary.danger")
	b.press(kb.Enter + kb.Tab + kb.Enter)
	shop.Reaches(localapi.Revoked)
}

// The browser fails any test in which a page breaks the content security policy or throws.
func TestEveryPageIsSoundAndFitsAPhone(t *testing.T) {
	mesh, b := signedIn(t)
	pages := furnish(mesh, b.site)
	pages["/nowhere"], pages["/login"] = "There is no such page", "Password"
	for _, width := range []int64{1280, 820, 360} {
		b.resize(width, 800)
		for path, text := range pages {
			b.open(path)
			b.sees(text)
			meshtest.Equal(t, "the overflow of "+path, evaluate[int](b, "document.documentElement.scrollWidth - document.documentElement.clientWidth"), 0)
			meshtest.Equal(t, "controls with no name on "+path, evaluate[[]string](b, `[...document.querySelectorAll("input:not([type=hidden]), select, textarea")]
				.filter((control) => !control.labels.length && !control.ariaLabel).map((control) => control.name)`), []string{})
		}
	}
	b.open("/operators")
	b.click("td summary")
	b.click(".account button") // behind the open sheet, so this only closes that
	b.until(`!document.querySelector("details[open]")`)
	b.open("/tokens")
	b.click(`[action="/tokens"] button`)
	b.click("[data-copy]")
	b.sees("Copied", "sudo qmesh up 'qmesh://")

	// This shows that the watch works: the policy stops an inline script, and the browser reports it.
	evaluate[bool](b, `!!document.body.appendChild(Object.assign(document.createElement("script"), {textContent: "0"}))`)
	meshtest.Contains(t, meshtest.Receive(t, "a violation", b.faults), "script-src")
}
