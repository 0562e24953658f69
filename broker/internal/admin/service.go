// Package admin is the one admin API behind every door: the broker's socket, a sidecar's relay, HTTPS, the console,
// and the wire messages of qconn clients. It checks the caller's right, and audits every refusal.
package admin

import (
	"cmp"
	"context"
	"errors"
	"net/http"
	"path"
	"sync/atomic"
	"time"

	"github.com/qmesh/qmesh/broker/internal/audit"
	"github.com/qmesh/qmesh/broker/internal/metrics"
	"github.com/qmesh/qmesh/broker/internal/policy"
	"github.com/qmesh/qmesh/broker/internal/presence"
	"github.com/qmesh/qmesh/broker/internal/registry"
	"github.com/qmesh/qmesh/broker/internal/router"
	"github.com/qmesh/qmesh/broker/internal/signin"
	"github.com/qmesh/qmesh/broker/internal/store"
	"github.com/qmesh/qmesh/broker/internal/vault"
	"github.com/qmesh/qmesh/broker/internal/webhook"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/localapi/server"
	"github.com/qmesh/qmesh/protocol"
)

// Config is what a Service works with.
type Config struct {
	Registry *registry.Registry
	Router   *router.Router
	Presence *presence.Tracker
	Webhooks *webhook.Dispatcher
	Vault    *vault.Vault
	SignIn   *signin.Service
	Metrics  *metrics.Metrics
	Audit    *audit.Log
	Store    store.Store
	// MasterKeyFile is what must be kept beside a backup.
	MasterKeyFile string
	// Join is the broker's address and pin at its start. A reload may change the address, so ask CurrentJoin.
	Join         protocol.Join
	CertLifetime time.Duration
	// Address is this broker's in a cluster, and else empty.
	Address string
	Brokers func(context.Context) []localapi.Broker
	// Health returns why the broker cannot serve, or nil.
	Health      func() error
	CAExpiresAt time.Time
}

// Service is safe for concurrent use.
type Service struct {
	Config
	mux      *http.ServeMux
	patterns map[string]bool
	join     atomic.Pointer[Join]
	working  atomic.Int64 // requests, through any door
}

// Caller is whoever has come through a door.
type Caller struct {
	registry.Actor
	// Claim is the role that it acts in. Without one, and unless MustClaim is set, any of its roles serves.
	Claim     string
	MustClaim bool
	// OnHub marks the door of the broker's own socket.
	OnHub bool
}

type route struct {
	pattern string
	message string // what it counts as, for roles and in the audit log
	serve   func(*exchange) error
}

// needEveryRight are the messages whose result is as good as all the others.
var needEveryRight = map[string]bool{registry.MsgCreateAuthToken: true, msgBackup: true}

// New returns the service.
func New(config Config) *Service {
	s := &Service{Config: config, mux: http.NewServeMux(), patterns: make(map[string]bool)}
	s.SetJoin(Join{Join: config.Join})
	for _, r := range []route{
		{"GET /v1/admin/machines", protocol.MsgAdminList, s.listMachines},
		{"GET /v1/admin/machines/{machine}", protocol.MsgAdminList, s.showMachine},
		{"POST /v1/admin/machines/{machine}/approve", protocol.MsgAdminApprove, s.approve},
		{"PUT /v1/admin/machines/{machine}/roles", protocol.MsgAdminSetRoles, s.setRoles},
		{"PUT /v1/admin/machines/{machine}/labels", registry.MsgSetLabels, s.setLabels},
		{"PUT /v1/admin/machines/{machine}/name", registry.MsgRename, s.rename},
		{"POST /v1/admin/machines/{machine}/revoke", protocol.MsgAdminRevoke, s.revoke},
		{"DELETE /v1/admin/machines/{machine}", registry.MsgRemove, s.remove},
		{"GET /v1/admin/sites", protocol.MsgAdminList, s.listSites},
		{"GET /v1/admin/explain", protocol.MsgAdminList, s.explain},
		{"POST /v1/admin/provision-tokens", registry.MsgCreateToken, s.createToken},
		{"GET /v1/admin/provision-tokens", "admin/token/list", s.listTokens},
		{"DELETE /v1/admin/provision-tokens/{id}", registry.MsgRevokeToken, s.revokeToken},
		{"POST /v1/admin/auth-tokens", registry.MsgCreateAuthToken, s.createAuthToken},
		{"POST /v1/admin/invites", registry.MsgCreateInvite, s.createInvite},
		{"GET /v1/admin/codes", signin.MsgApproveCode, s.listApplicants},
		{"GET /v1/admin/codes/{name}", signin.MsgApproveCode, onNamed(s.SignIn.Applicant)},
		{"POST /v1/admin/codes/{name}/approve", signin.MsgApproveCode, withBody(s.SignIn.ApproveCode)},
		{"POST /v1/admin/codes/{name}/deny", signin.MsgDenyCode, onNamed(s.SignIn.DenyCode)},
		{"GET /v1/admin/users", "admin/user/list", s.listUsers},
		{"PUT /v1/admin/users/{name}/roles", signin.MsgSetUserRoles, withBody(s.setUserRoles)},
		{"DELETE /v1/admin/users/{name}/roles", signin.MsgSetUserRoles, onNamed(s.resetUserRoles)},
		{"POST /v1/admin/users/{name}/revoke", signin.MsgRevokeUser, withBody(s.revokeUser)},
		{"DELETE /v1/admin/users/{name}", signin.MsgRemoveUser, deleting(s.SignIn.RemoveUser)},
		{"DELETE /v1/admin/users/{name}/sessions", signin.MsgRevokeSession, deleting(s.SignIn.RevokeSessionsOf)},
		{"PUT /v1/admin/break-glass/{name}", signin.MsgSetBreakGlass, s.setBreakGlass},
		{"GET /v1/admin/sessions", "admin/session/list", s.listSessions},
		{"DELETE /v1/admin/sessions/{name}", signin.MsgRevokeSession, deleting(s.revokeSession)},
		{"POST /v1/admin/signing-keys", signin.MsgRotateKey, s.rotateKey},
		{"POST /v1/admin/api-keys", signin.MsgCreateAPIKey, withBody(s.createAPIKey)},
		{"GET /v1/admin/api-keys", "admin/api-key/list", s.listAPIKeys},
		{"DELETE /v1/admin/api-keys/{name}", signin.MsgRevokeAPIKey, deleting(s.SignIn.RevokeAPIKey)},
		{"GET /v1/admin/brokers", "admin/broker/list", s.listBrokers},
		{"GET /v1/admin/overview", protocol.MsgAdminList, s.overview},
		{"POST /v1/admin/webhooks/test", msgTestWebhooks, s.testWebhooks},
		{"GET /v1/admin/logs", "admin/log/list", s.listLogs},
		{"GET /v1/admin/logs/{name}", "admin/log/list", s.showLog},
		{"DELETE /v1/admin/logs/{name}", vault.MsgRemoveLog, s.removeLog},
		{"GET /v1/admin/secrets", "admin/secret/list", s.listSecrets},
		{"DELETE /v1/admin/secrets/{name}", vault.MsgRemoveSecret, s.removeSecret},
		{"PUT /v1/admin/secrets/{name}/machines/{machine}", vault.MsgAssign, s.assignSecret},
		{"DELETE /v1/admin/secrets/{name}/machines/{machine}", vault.MsgUnassign, s.unassignSecret},
		{"PUT /v1/admin/secrets/{name}/where", vault.MsgAssign, s.assignSecretWhere},
		{"DELETE /v1/admin/secrets/{name}/where", vault.MsgUnassign, s.unassignSecretWhere},
		{"GET /v1/admin/audit", "admin/audit/list", s.listAudit},
		{"GET /v1/admin/backup", msgBackup, s.backup},
	} {
		s.patterns[r.pattern] = true
		s.mux.HandleFunc(r.pattern, func(w http.ResponseWriter, req *http.Request) {
			s.working.Add(1)
			defer s.working.Add(-1)
			x := w.(*exchange)
			x.request = req.WithContext(withPriority(req.Context(), r.message))
			x.err = s.run(x, r)
		})
	}
	return s
}

// AwaitIdle returns when no request is open, such as a backup, or when ctx ends.
func (s *Service) AwaitIdle(ctx context.Context) {
	for s.working.Load() > 0 && ctx.Err() == nil {
		time.Sleep(20 * time.Millisecond)
	}
}

// Serve answers an HTTP request. It returns an error only if the answer broke off, which the door must not hide.
func (s *Service) Serve(w http.ResponseWriter, req *http.Request, caller Caller) error {
	x := &exchange{ResponseWriter: w, caller: caller}
	if !s.hasRoute(req) {
		x.err = protocol.Errorf(protocol.NotFound, "the admin API has no route %.20s %.100s", req.Method, req.URL.EscapedPath()).
			WithHint("calls and devices are on a sidecar's socket; docs/admin-api.md lists the routes")
	} else {
		s.mux.ServeHTTP(x, req)
	}
	if x.err != nil && !x.started {
		server.WriteError(w, x.err)
		return nil
	}
	return x.err
}

// hasRoute takes the path as it is. The mux would redirect one with ".." for a name, and so to another act.
func (s *Service) hasRoute(req *http.Request) bool {
	_, pattern := s.mux.Handler(req)
	given := req.URL.EscapedPath()
	return s.patterns[pattern] && given == path.Clean(given)
}

func (s *Service) run(x *exchange, r route) error {
	return s.guard(x.caller, r.message, x.request.PathValue("machine"), func() error { return r.serve(x) })
}

// guard does something if the caller may send the message. The reference names the machine that it is about, if any.
func (s *Service) guard(caller Caller, message, reference string, do func() error) error {
	roles, claim := s.Registry.Roles(), caller.Claim
	if !caller.MustClaim {
		claim = cmp.Or(claim, roles.Claim(caller.Party, message))
	}
	err := roles.MaySend(caller.Party, claim, message)
	if err == nil && needEveryRight[message] {
		err = roles.Holds(caller.Party, policy.EveryAdminRight)
	}
	if err == nil {
		err = do()
	}
	if _, refused := errors.AsType[*protocol.Error](err); refused {
		var about audit.Subject
		if m, missing := s.Registry.Find(reference); missing == nil {
			about = m.Subject()
		}
		s.Audit.Refuse(caller.Subject, message, about, err)
	}
	return err
}
