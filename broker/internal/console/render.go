package console

import (
	"bytes"
	"crypto/sha256"
	"embed"
	"fmt"
	"html/template"
	"io/fs"
	"net/http"
	"path"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/qmesh/qmesh/localapi"
)

//go:embed pages static
var files embed.FS

// frame is what every page has around it.
type frame struct {
	Title, Section  string
	User            string
	Roles           []string
	CSRF            string
	Notice          string
	Disarmed        bool // the last action has switched a token's approval off
	Fault           *localapi.Error
	Whole           bool // the fault is all that the page has
	Version, Assets string
	// Self loads the page again. After a failed action the browser's own address does not.
	Self  string
	holds func(right string) bool
}

// May reports whether the operator has a right, so that a page offers no form that would only be refused.
func (f frame) May(right string) bool { return f.holds(right) }

// templates are parsed at the first visit, since many brokers never have one.
var templates = sync.OnceValue(func() map[string]*template.Template {
	layout := template.Must(template.New("layout.html").Funcs(template.FuncMap{
		"ago":       ago,
		"stamp":     func(at time.Time) string { return at.UTC().Format("2006-01-02 15:04:05 UTC") },
		"bytes":     byteSize,
		"grouped":   grouped[int],
		"grouped64": grouped[int64],
		"host":      hostOf,
		"sentence":  sentence,
		"lacking":   lacking,
		"join":      func(words []string) string { return strings.Join(words, ", ") },
		"counted":   counted,
		"sum":       func(a, b int) int { return a + b },
		"rest":      func(count int, named []string) int { return count - len(named) },
		"choice":    newRoleChoice,
		"fields":    newLabelFields,
		"unhealthy": unhealthy,
		"ailing":    func(devices []localapi.MeshDevice) bool { return slices.ContainsFunc(devices, unhealthy) },
		"danger": func(csrf, action, label, subject, warning string) confirmation {
			return confirmation{csrf, action, label, subject, warning}
		},
	}).ParseFS(files, "pages/layout.html", "pages/parts.html"))
	pages := make(map[string]*template.Template)
	names, _ := fs.Glob(files, "pages/*.html") // the pattern is sound
	for _, name := range names {
		pages[strings.TrimSuffix(path.Base(name), ".html")] = template.Must(template.Must(layout.Clone()).ParseFS(files, name))
	}
	return pages
})

// render answers with the request's template, and with the status of its fault if it has one.
func render[T any](r *request, content T) {
	var page bytes.Buffer
	err := templates()[r.template].ExecuteTemplate(&page, "layout.html", struct {
		frame
		Page T
	}{r.frame, content})
	if err != nil {
		r.Logger.Error("cannot render a page", "error", err)
		http.Error(r.w, "the page cannot be shown", http.StatusInternalServerError)
		return
	}
	r.w.Header().Set("Content-Type", "text/html; charset=utf-8")
	if r.frame.Fault != nil {
		r.w.WriteHeader(r.frame.Fault.Code.Status())
	}
	_, _ = page.WriteTo(r.w) // the visitor has gone
}

// assetVersion is in the links to static files, so that browsers may keep those for good.
var assetVersion = func() string {
	sum := sha256.New()
	names, _ := fs.Glob(files, "static/*") // the pattern is sound
	for _, name := range names {
		content, _ := files.ReadFile(name) // it is embedded
		sum.Write(content)
	}
	return fmt.Sprintf("%.6x", sum.Sum(nil))
}()

func serveStatic(w http.ResponseWriter, req *http.Request) {
	w.Header().Set("Cache-Control", "max-age=31536000, immutable")
	http.ServeFileFS(w, req, files, "static/"+req.PathValue("name"))
}

// confirmation is a button that asks before it does something that cannot be undone.
type confirmation struct {
	CSRF, Action, Label, Subject, Warning string
}
