//go:build system

package console

import (
	"context"
	"crypto/sha256"
	"crypto/x509"
	"encoding/base64"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"strings"
	"sync"

	"github.com/chromedp/cdproto/emulation"
	"github.com/chromedp/chromedp"
	"github.com/chromedp/chromedp/kb"

	"github.com/qmesh/qmesh/cmd/internal/meshtest"
)

// browser is a headless Chromium. It fails the test if a page throws, or breaks the content security policy.
type browser struct {
	site
	ctx    context.Context
	faults chan string
}

// newBrowser starts one that trusts the keys of the broker and of these certificates, and looks up no name.
func newBrowser(s site, trusted ...*x509.Certificate) *browser {
	t := s.T
	t.Helper()
	path, err := exec.LookPath("chromium")
	meshtest.Must(t, err)
	var keys []string
	for _, certificate := range append(trusted, s.certificate()) {
		sum := sha256.Sum256(certificate.RawSubjectPublicKeyInfo)
		keys = append(keys, base64.StdEncoding.EncodeToString(sum[:]))
	}
	allocator, stop := chromedp.NewExecAllocator(context.Background(), append(chromedp.DefaultExecAllocatorOptions[:],
		chromedp.ExecPath(path), chromedp.WindowSize(1280, 800), chromedp.DisableGPU, chromedp.Flag("no-sandbox", os.Geteuid() == 0),
		chromedp.Flag("disable-background-networking", true), chromedp.Flag("disable-component-update", true),
		chromedp.Flag("disable-sync", true), chromedp.Flag("disable-quic", true), chromedp.Flag("no-proxy-server", true),
		chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE 127.*"),
		chromedp.Flag("ignore-certificate-errors-spki-list", strings.Join(keys, ",")),
	)...)
	ctx, closeTab := chromedp.NewContext(allocator)
	b := &browser{s, ctx, make(chan string, 100)}
	var watch sync.WaitGroup
	t.Cleanup(func() {
		closeTab()
		stop()
		watch.Wait()
		for len(b.faults) > 0 {
			t.Errorf("the browser reports: %s", <-b.faults)
		}
	})
	// A headless window has no focus until it is clicked.
	_, err = chromedp.Call(ctx, emulation.SetFocusEmulationEnabled, emulation.SetFocusEmulationEnabledParams{Enabled: true})
	meshtest.Must(t, err)
	messages := chromedp.Console(ctx)
	watch.Go(func() {
		for m, err := range messages {
			if err != nil {
				return
			}
			// A page with a fault has that status, which the browser reports too. A static file never has.
			refusal := m.Source == "network" && !strings.Contains(m.URL, "/static/")
			if (m.IsException() || m.Type == chromedp.ConsoleError && !refusal) && len(b.faults) < cap(b.faults) {
				b.faults <- m.Text + " at " + m.URL
			}
		}
	})
	return b
}

func (s site) certificate() *x509.Certificate {
	req, err := http.NewRequestWithContext(s.T.Context(), http.MethodGet, s.url+"/v1/health", nil)
	meshtest.Must(s.T, err)
	resp, err := s.transport.RoundTrip(req)
	meshtest.Must(s.T, err)
	defer resp.Body.Close()
	return resp.TLS.PeerCertificates[0]
}

func try[T any](b *browser, action chromedp.Action[T]) (T, error) {
	ctx, cancel := context.WithTimeout(b.ctx, meshtest.Patience)
	defer cancel()
	return chromedp.Run(ctx, action)
}

func run[T any](b *browser, action chromedp.Action[T]) T {
	b.T.Helper()
	result, err := try(b, action)
	meshtest.Must(b.T, err)
	return result
}

func evaluate[T any](b *browser, script string) T {
	b.T.Helper()
	return run(b, chromedp.Evaluate[T](script))
}

func element(selector string) string { return fmt.Sprintf("document.querySelector(%q)", selector) }

// until waits for a condition in a page that has loaded. Asking fails while one page gives way to the next.
func (b *browser) until(condition string) {
	b.T.Helper()
	defer func() {
		if b.T.Failed() {
			shown, _ := try(b, chromedp.Evaluate[string](`location.href + "\n" + document.body.innerText`))
			b.T.Log(shown)
		}
	}()
	meshtest.Until(b.T, condition, func() bool {
		holds, _ := try(b, chromedp.Evaluate[bool](`document.readyState === "complete" && Boolean(`+condition+`)`))
		return holds
	})
}

func (b *browser) sees(texts ...string) {
	b.T.Helper()
	for _, text := range texts {
		b.until(fmt.Sprintf("document.body.innerText.includes(%q)", text))
	}
}

func (b *browser) open(path string) {
	b.T.Helper()
	run(b, chromedp.Navigate(b.url+path))
}

func (b *browser) resize(width, height int64) {
	b.T.Helper()
	run(b, chromedp.EmulateViewport(width, height))
}

// click uses the mouse, and so misses what is hidden or covered.
func (b *browser) click(selector string) {
	b.T.Helper()
	b.until(element(selector) + "?.checkVisibility()")
	at := evaluate[[2]float64](b, `((target) => {
		target.scrollIntoView({block: "center"});
		const box = target.getBoundingClientRect();
		return [box.x + box.width / 2, box.y + box.height / 2];
	})(`+element(selector)+")")
	run(b, chromedp.MouseClickXY(at[0], at[1]))
}

func (b *browser) press(keys string) {
	b.T.Helper()
	run(b, chromedp.KeyEvent(keys))
}

func (b *browser) focusIsOn(selector string) {
	b.T.Helper()
	b.until(element(selector + ":focus"))
}

// tabTo moves on until the focus shows on an element, and presses a key there.
func (b *browser) tabTo(selector, key string) {
	b.T.Helper()
	for range 50 {
		if b.press(kb.Tab); evaluate[bool](b, element(selector+":focus-visible")+" !== null") {
			b.press(key)
			return
		}
	}
	b.T.Fatalf("the tab key does not lead to %s", selector)
}
