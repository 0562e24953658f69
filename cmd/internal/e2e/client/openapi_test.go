package client_test

import (
	"bufio"
	"context"
	"encoding/json"
	"io"
	"net/http"
	"net/http/httptest"
	"regexp"
	"strings"
	"testing"

	"github.com/getkin/kin-openapi/openapi3"
	"github.com/getkin/kin-openapi/openapi3filter"
	"github.com/getkin/kin-openapi/routers"

	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/localapi"
)

// loadAPI closes every object, so that a field which the document lacks is a fault.
func loadAPI(t *testing.T) *openapi3.T {
	t.Helper()
	api, err := openapi3.NewLoader().LoadFromData([]byte(localapi.OpenAPI))
	meshtest.Must(t, err)
	meshtest.Must(t, api.Validate(t.Context()))
	for _, schema := range api.Components.Schemas {
		if schema.Value.AdditionalProperties.Schema == nil { // else it is a map
			schema.Value.AdditionalProperties.Has = new(false)
		}
	}
	return api
}

func TestOpenAPIHasEveryRoute(t *testing.T) {
	t.Parallel()
	api := loadAPI(t)
	for _, file := range []string{"localapi/server/routes.go", "broker/internal/admin/service.go"} {
		routes := regexp.MustCompile(`"([A-Z]+) (/[^" ]*)"`).FindAllStringSubmatch(readSource(t, file), -1)
		if len(routes) == 0 {
			t.Errorf("%s has no route table", file)
		}
		for _, route := range routes {
			if route[2] == "/v1/admin/..." { // it stands for the other table
				continue
			}
			path := strings.Replace(route[2], "/...", "/{path}", 1)
			for method := range strings.FieldsSeq(strings.Replace(route[1], "ANY", "GET POST PUT PATCH DELETE", 1)) {
				if item := api.Paths.Value(path); item == nil || item.GetOperation(method) == nil {
					t.Errorf("openapi.yaml lacks %s %s", method, path)
				}
			}
		}
	}
}

type checker struct {
	t   *testing.T
	api *openapi3.T
}

// check makes a request such as "GET /v1/devices/{name=front}/next?wait=1ms", and validates the response.
func (c checker) check(socket *meshtest.Socket, status int, request, body string, headers ...string) meshtest.Reply {
	c.t.Helper()
	parameter := regexp.MustCompile(`\{(\w+)=([^}]*)\}`)
	method, target, _ := strings.Cut(request, " ")
	path, _, _ := strings.Cut(parameter.ReplaceAllString(target, "{$1}"), "?")
	reply := socket.Do(method, parameter.ReplaceAllString(target, "$2"), body, headers...)
	return c.validate(method, path, status, reply)
}

func (c checker) validate(method, path string, status int, reply meshtest.Reply) meshtest.Reply {
	c.t.Helper()
	meshtest.Must(c.t, reply.Err)
	route := &routers.Route{Spec: c.api, Operation: c.api.Paths.Value(path).GetOperation(method)}
	err := openapi3filter.ValidateResponse(c.t.Context(), &openapi3filter.ResponseValidationInput{
		RequestValidationInput: &openapi3filter.RequestValidationInput{Request: httptest.NewRequestWithContext(c.t.Context(), method, "/", nil), Route: route},
		Status:                 reply.Status, Header: reply.Header, Body: io.NopCloser(strings.NewReader(reply.Body)),
		Options: &openapi3filter.Options{IncludeResponseStatus: true},
	})
	if err != nil || reply.Status != status {
		c.t.Errorf("%s %s: got %d %.300s, want %d: %.300v", method, path, reply.Status, reply.Body, status, err)
	}
	return reply
}

func (c checker) fits(schema, text string) {
	c.t.Helper()
	var value any // as the validator takes it
	meshtest.Must(c.t, json.Unmarshal([]byte(text), &value))
	meshtest.Must(c.t, c.api.Components.Schemas[schema].Value.VisitJSON(value))
}

func TestLocalResponsesMatchOpenAPI(t *testing.T) {
	t.Parallel()
	c, mesh := checker{t, loadAPI(t)}, meshtest.New(t)
	shop := mesh.Pending("shop")
	s := shop.Socket
	const pulls = `{"type":"scale","handlers":[{"message":"weigh","timeout":"1m"}]}`
	c.check(s, 503, "GET /v1/health", "")
	c.check(s, 200, "GET /v1/devices", "")
	c.check(s, 202, "PUT /v1/devices/{name=scale}", pulls)
	c.check(s, 200, "POST /v1/self-authorize",
		meshtest.JSON(localapi.SelfAuthorize{Token: meshtest.Decode[localapi.AuthToken](mesh.Do("POST", "/v1/admin/auth-tokens", "")).Token}))
	shop.Reaches(localapi.Connected)
	shop.Offer("front", "printer", "print", meshtest.App(t, meshtest.Echo))
	for _, path := range []string{"status", "health", "doctor", "devices", "mesh/devices", "mesh/devices?type=none", "admin/machines"} {
		c.check(s, 200, "GET /v1/"+path, "")
	}
	meshtest.Equal(t, "the served document", c.check(s, 200, "GET /v1/openapi.yaml", "").Body, localapi.OpenAPI)
	c.check(s, 200, "GET /v1/ping/{machine=shop}", "")
	c.check(s, 200, "PUT /v1/to/{target=shop}/{message=print}/{path=a/b}", "hi")
	lines := strings.Split(c.check(s, 200, "POST /v1/all/{target=@printer}/{message=print}", "\xff").Body, "\n")
	for i, schema := range []string{"Result", "Tally"} {
		c.fits(schema, lines[i])
	}
	c.check(s, 200, "PUT /v1/devices/{name=scale}", pulls)
	c.check(s, 204, "GET /v1/devices/{name=scale}/next?wait=1ms", "")
	answered := make(chan meshtest.Reply, 1)
	go func() { answered <- shop.Call("@scale/weigh", "hi") }()
	id := c.check(s, 200, "GET /v1/devices/{name=scale}/next", "").Header.Get(localapi.HeaderRequestID)
	c.check(s, 204, "POST /v1/requests/{id="+id+"}/ack", "")
	c.check(s, 204, "POST /v1/requests/{id="+id+"}/reply", "")
	meshtest.Receive(t, "the answer", answered).OK()
	c.check(s, 204, "DELETE /v1/devices/{name=scale}", "")
	c.check(s, http.StatusGone, "GET /v1/frames/bodies/{name=none}", "")
	c.check(s, 400, "POST /v1/tcp/{target=shop}/{message=print}", "")
	c.check(s, 400, "POST /v1/up", "{")

	const ann = `{"name":"ann"}`
	c.check(s, 200, "POST /v1/accounts", ann)
	c.check(s, 200, "GET /v1/accounts", "")
	challenge := meshtest.Decode[localapi.Challenge](c.check(s, 200, "POST /v1/accounts/challenge", ann))
	login := meshtest.Decode[localapi.Login](c.check(s, 200, "POST /v1/accounts/login", meshtest.JSON(localapi.Proof{Name: "ann", Challenge: challenge.Challenge})))
	c.check(s, 200, "GET /v1/accounts/status", "", localapi.HeaderToken, login.Token)
	c.check(s, 204, "POST /v1/accounts/logout", "", localapi.HeaderToken, login.Token)
	c.check(s, 401, "GET /v1/accounts/status", "")
	c.check(s, 200, "POST /v1/accounts/password", ann)
	c.check(s, 204, "DELETE /v1/accounts/{name=ann}", "")
	c.check(s, 200, "POST /v1/renew", "")
	c.check(s, 200, "POST /v1/reset", "")
}

func TestAdminResponsesMatchOpenAPI(t *testing.T) {
	t.Parallel()
	c, mesh := checker{t, loadAPI(t)}, meshtest.New(t)
	s := mesh.Socket
	c.check(s, 200, "GET /v1/admin/machines", "")
	mesh.Pending("shop")
	for _, path := range []string{"overview", "machines?q=sho&status=waiting", "audit?order=newest"} {
		meshtest.Contains(t, c.check(s, 200, "GET /v1/admin/"+path, "").Body, `"shop"`)
	}
	meshtest.Contains(t, c.check(s, 200, "GET /v1/admin/brokers", "").Body, `"serving"`)
	c.check(s, 200, "POST /v1/admin/invites", `{"name":"till","roles":["admin"],"expires_in":"1h"}`)
	const shop = " /v1/admin/machines/{machine=shop}"
	c.check(s, 200, "GET"+shop, "")
	c.check(s, 200, "POST"+shop+"/approve", "{}")
	c.check(s, 200, "PUT"+shop+"/roles", `{"roles":["admin"]}`)
	c.check(s, 200, "PUT"+shop+"/name", `{"name":"shop"}`)
	c.check(s, 200, "POST"+shop+"/revoke", "")
	c.check(s, 204, "DELETE"+shop, "")
	c.check(s, 404, "GET"+shop, "")
	token := meshtest.Decode[localapi.ProvisionToken](c.check(s, 200, "POST /v1/admin/provision-tokens", `{"note":"a","labels":{"site":"a"},"approve":true,"max_uses":1}`))
	for _, path := range []string{"health", "admin/provision-tokens", "admin/provision-tokens?limit=1", "admin/audit", "admin/audit?actor=none", "admin/backup"} {
		c.check(s, 200, "GET /v1/"+path, "")
	}
	c.check(s, 204, "DELETE /v1/admin/provision-tokens/{id="+token.ID+"}", "")
	c.check(s, 200, "POST /v1/admin/auth-tokens", "")
}

func TestLogAndSecretResponsesMatchOpenAPI(t *testing.T) {
	t.Parallel()
	c, mesh := checker{t, loadAPI(t)}, meshtest.New(t)
	office, shop, admin := mesh.Join("office", nil), mesh.Join("shop", nil), mesh.Socket
	s := office.Socket
	ctx, cancel := context.WithTimeout(t.Context(), meshtest.Patience)
	defer cancel()
	events, err := s.Open(ctx, "GET", "/v1/events", nil)
	meshtest.Must(t, err)
	defer events.Body.Close()
	lines := bufio.NewScanner(events.Body)
	told := func(event, schema string) {
		for before := ""; before != "event: "+event; {
			before = lines.Text()
			meshtest.Equal(t, event+" comes", lines.Scan(), true)
		}
		c.fits(schema, strings.TrimPrefix(lines.Text(), "data: "))
	}
	lists := func() {
		c.check(s, 200, "GET /v1/logs", "")
		c.check(admin, 200, "GET /v1/admin/logs", "")
		c.check(admin, 200, "GET /v1/admin/secrets", "")
	}
	const log, assignment = " /v1/logs/{log=sales}", " /v1/admin/secrets/{name=tls}/machines/{machine=shop}"
	lists()
	c.check(s, 200, "GET"+log+"/changes", "")
	c.check(s, 200, "GET"+log+"/heads?doc=a", "")
	c.check(s, 202, "POST"+log+"/changes?doc=a&kind=create&deps=", "")
	told("log.changed", "LogEvent")
	c.check(s, 400, "POST"+log+"/changes", "")
	c.check(s, 200, "GET"+log+"/heads?doc=a", "")
	meshtest.Contains(t, c.check(shop.Socket, 200, "GET"+log+"/changes?wait=30s&limit=1&doc=a", "").Body, `"author":"office"`)

	c.check(s, 404, "GET /v1/secrets/{name=tls}", "")
	c.check(s, 200, "PUT /v1/secrets/{name=tls}?escrow=false", "a key")
	told("secret.ready", "Secret")
	c.check(s, 200, "GET /v1/secrets/{name=tls}", "")
	c.check(admin, 200, "PUT"+assignment, "")
	c.check(admin, 204, "DELETE"+assignment, "")
	const selection = " /v1/admin/secrets/{name=tls}/where"
	c.check(admin, 200, "PUT"+selection, `{"where":"!retired"}`)
	c.check(admin, 204, "DELETE"+selection, "")
	c.check(admin, 200, "GET /v1/admin/logs/{name=sales}?limit=1", "")
	cancel()
	office.Stop()
	c.check(admin, 202, "PUT"+selection, `{"where":"!retired"}`)
	c.check(admin, 202, "PUT"+assignment, "")
	meshtest.Until(t, "the shop hears of it", func() bool { return shop.Do("GET", "/v1/secrets/tls", "").Status == 202 })
	c.check(shop.Socket, 202, "GET /v1/secrets/{name=tls}", "")
	s = shop.Socket
	lists()
	meshtest.Contains(t, c.check(admin, 200, "GET /v1/admin/machines/{machine=shop}", "").Body, "keyring_fingerprint")
	c.check(s, 204, "DELETE"+log, "")
	c.check(admin, 204, "DELETE /v1/admin/logs/{name=sales}", "")
	c.check(admin, 204, "DELETE /v1/admin/secrets/{name=tls}", "")
}
