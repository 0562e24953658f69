// Package console is the pages in which operators run a mesh. It holds no right of its own: whatever it shows or
// changes goes through the admin API, as the operator who is signed in.
package console

import (
	"cmp"
	"errors"
	"log/slog"
	"net/http"
	"slices"

	"github.com/qmesh/qmesh/broker/internal/admin"
	"github.com/qmesh/qmesh/broker/internal/signin"
	"github.com/qmesh/qmesh/broker/internal/web"
	"github.com/qmesh/qmesh/protocol"
)

const (
	maxForm = 64 << 10
	// liveHeader marks the requests by which a page keeps itself up to date. They keep no session alive.
	liveHeader = "Qmesh-Live"
)

// Config is what the console works with.
type Config struct {
	web.Site
	Admin   *admin.Service
	SignIn  *signin.Service
	Logger  *slog.Logger
	Version string
}

// page is one of the console's. After an action on it has failed, it is shown with the fault.
type page struct {
	template, section, title string
	show                     func(*request) error
}

// action makes a change, and returns where to go on. With "", the page is shown with what the action has revealed.
type action func(*request) (next string, err error)

// New returns the console's handler.
func New(config Config) http.Handler {
	var (
		overview  = page{"overview", "overview", "Overview", showHome}
		sites     = page{"sites", "sites", "Sites", showSites}
		many      = page{"change", "machines", "Change machines", showChange}
		machines  = page{"machines", "machines", "Machines", showMachines}
		machine   = page{"machine", "machines", "Machine", showMachine}
		enrol     = page{"enrol", "enrol", "Enrol a machine", showApplicant}
		device    = page{"device", "", "Log in the command line", showLoginRequest}
		tokens    = page{"tokens", "tokens", "Tokens and invites", showTokens}
		data      = page{"data", "data", "Logs and secrets", showData}
		log       = page{"log", "data", "Log", showLog}
		operators = page{"operators", "operators", "Operators", showOperators}
		audit     = page{"audit", "audit", "Audit log", showAudit}
		brokers   = page{"brokers", "brokers", "Brokers", showBrokers}
		missing   = page{"missing", "", "Not found", showMissing}
	)
	mux := http.NewServeMux()
	for _, route := range []struct {
		pattern string
		page    page
		action  action
	}{
		{"GET /{$}", overview, nil},
		{"GET /sites", sites, nil},
		{"GET /machines", machines, nil},
		{"POST /machines", machines, changeMany}, // from a list that an older broker has rendered
		{"GET /change", many, nil},
		{"POST /change", many, changeMany},
		{"GET /machines/{id}", machine, nil},
		{"POST /machines/{id}/approve", machine, approveMachine},
		{"POST /machines/{id}/roles", machine, setMachineRoles},
		{"POST /machines/{id}/labels", machine, setMachineLabels},
		{"POST /machines/{id}/name", machine, renameMachine},
		{"POST /machines/{id}/revoke", machine, revokeMachine},
		{"POST /machines/{id}/remove", machine, removeMachine},
		{"GET " + web.EnrolPath, enrol, nil},
		{"POST " + web.EnrolPath, enrol, decideApplicant},
		{"GET " + web.LoginCodePath, device, nil},
		{"POST " + web.LoginCodePath, device, decideLogin},
		{"GET /tokens", tokens, nil},
		{"POST /tokens", tokens, createToken},
		{"POST /tokens/invite", tokens, createInvite},
		{"POST /tokens/{id}/revoke", tokens, deleting("/v1/admin/provision-tokens/{}", "/tokens?done=revoked")},
		{"GET /data", data, nil},
		{"GET /data/logs/{id}", log, nil},
		{"POST /data/logs/{id}/remove", data, deleting("/v1/admin/logs/{}", "/data?done=removed")},
		{"POST /data/secrets/{id}/remove", data, deleting("/v1/admin/secrets/{}", "/data?done=removed")},
		{"POST /data/secrets/{id}/assign", data, assignSecret},
		{"POST /data/secrets/{id}/unassign", data, unassignSecret},
		{"POST /data/secrets/{id}/where", data, assignSecretWhere},
		{"POST /data/secrets/{id}/where/remove", data, deleting(secretWhereRoute, "/data?done=removed")},
		{"GET /operators", operators, nil},
		{"POST /operators/users/{id}/roles", operators, setUserRoles},
		{"POST /operators/users/{id}/revoke", operators, revokeUser},
		{"POST /operators/users/{id}/sign-out", operators, deleting("/v1/admin/users/{}/sessions", "/operators?done=ended")},
		{"POST /operators/sessions/{id}/revoke", operators, deleting("/v1/admin/sessions/{}", "/operators?done=ended")},
		{"POST /operators/keys", operators, createAPIKey},
		{"POST /operators/keys/{id}/revoke", operators, deleting("/v1/admin/api-keys/{}", "/operators?done=revoked")},
		{"GET /brokers", brokers, nil},
		{"GET /audit", audit, nil},
		{"POST /logout", overview, signOut},
		{"POST /csrf", overview, rotateCSRF},
		{"/", missing, nil},
	} {
		mux.Handle(route.pattern, config.handle(func(r *request) { r.serve(route.page, route.action) }))
	}
	mux.Handle("GET /login", config.handle(func(r *request) { r.showSignIn(nil) }))
	mux.Handle("POST /login", config.handle(signInWithPassword))
	mux.Handle("GET /login/start", config.handle(beginSignIn))
	mux.Handle("GET "+web.CallbackPath, config.handle(finishSignIn))
	mux.HandleFunc("GET /static/{name}", serveStatic)

	// The token is the guard. This refuses another site's request before that is looked at.
	origins := http.NewCrossOriginProtection()
	if config.PublicURL != "" {
		_ = origins.AddTrustedOrigin(config.PublicURL) // the config has checked its form
	}
	return origins.Handler(mux)
}

func (c *Config) handle(serve func(*request)) http.HandlerFunc {
	return func(w http.ResponseWriter, req *http.Request) {
		req.Body = http.MaxBytesReader(w, req.Body, maxForm)
		serve(&request{Config: c, Request: req, w: w, frame: frame{Version: c.Version, Assets: assetVersion}})
	}
}

// serve checks the session for every page, and the CSRF token for every action.
func (r *request) serve(p page, act action) {
	// The form is read first: whoever holds it back must not act after it is shut out.
	if act != nil && r.ParseForm() != nil {
		act = func(*request) (string, error) {
			return "", protocol.Errorf(protocol.InvalidRequest, "the form is malformed, or larger than %v", protocol.Size(maxForm))
		}
	} else if act != nil {
		act = guarded(act)
	}
	if !r.resume() {
		return
	}
	r.frame.Title, r.frame.Section, r.template = p.title, p.section, p.template
	r.frame.Self = r.URL.RequestURI()
	var err error
	if act != nil {
		var next string
		if next, err = act(r); err == nil && next != "" {
			if r.frame.Disarmed {
				next += "&done=" + disarmed
			}
			r.redirect(next)
			return
		}
		r.fail(err)
	}
	if r.Header.Get(liveHeader) == "" {
		err = errors.Join(r.visit.Touch(r.Context()), r.issueCSRF(r.Method == http.MethodGet))
	}
	if r.Method == http.MethodGet {
		r.frame.Notice, r.frame.Disarmed = notices[r.query("done")], slices.Contains(r.URL.Query()["done"], disarmed)
		r.fail(err)
	}
	if err := p.show(r); err != nil {
		r.fail(err)
		r.template, r.frame.Whole = "missing", true
		render(r, none{})
	}
}

// guarded lets an action run only with the session's CSRF token.
func guarded(act action) action {
	return func(r *request) (string, error) {
		if err := r.visit.CheckCSRF(cmp.Or(r.PostForm.Get(web.CSRFField), r.Header.Get(web.CSRFHeader))); err != nil {
			return "", err
		}
		return act(r)
	}
}

// disarmed follows a notice, if the action has switched a token's approval off.
const disarmed = "disarmed"

// notices are all else that a link can make a page say.
var notices = map[string]string{
	"approved": "Approved.",
	"enrolled": "Approved. The machine connects in a moment.",
	"denied":   "The code is denied.",
	"login":    "Approved. You can go back to the terminal.",
	"roles":    "The roles are saved.",
	"labels":   "The labels are saved.",
	"renamed":  "The machine takes the name with its next certificate: in a moment, if it is online.",
	"revoked":  "Revoked.",
	"removed":  "Removed.",
	"assigned": "Assigned.",
	"ended":    "Ended.",
	"added":    "Added.",
}

func showMissing(*request) error {
	return protocol.Errorf(protocol.NotFound, "there is no such page").WithHint("pick one from the menu")
}
