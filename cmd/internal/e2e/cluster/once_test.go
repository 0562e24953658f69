//go:build system

package cluster

import (
	"crypto/ed25519"
	"crypto/tls"
	"encoding/base64"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol/oauth"
	"github.com/qmesh/qmesh/protocol/pki"
	"github.com/qmesh/qmesh/sidecar"
)

const racers = 4

var https = &http.Transport{TLSClientConfig: &tls.Config{InsecureSkipVerify: true}, DisableKeepAlives: true}

func post[T any](at *meshtest.Mesh, path string, form url.Values) (T, error) {
	return oauth.Post[T](at.T.Context(), oauth.Client{URL: "https://" + at.Config.Listen, Transport: https}, path, form)
}

// browser has the same cookies for all brokers, as behind one name. It gets a page, or submits a form.
type browser map[string]string

func (b browser) visit(at *meshtest.Mesh, path string, form url.Values, status int) string {
	t, method := at.T, http.MethodGet
	t.Helper()
	if form != nil {
		method = http.MethodPost
		form.Set("csrf_token", b["__Host-qmesh_csrf"])
	}
	req, err := http.NewRequestWithContext(t.Context(), method, "https://"+at.Config.Listen+path, strings.NewReader(form.Encode()))
	meshtest.Must(t, err)
	req.Header.Set("Content-Type", "application/x-www-form-urlencoded")
	for name, value := range b {
		req.AddCookie(&http.Cookie{Name: name, Value: value})
	}
	resp, err := https.RoundTrip(req)
	meshtest.Must(t, err)
	defer resp.Body.Close()
	for _, cookie := range resp.Cookies() {
		b[cookie.Name] = cookie.Value
	}
	page, err := io.ReadAll(resp.Body)
	meshtest.Must(t, err)
	meshtest.Equal(t, "the status of "+path, resp.StatusCode, status)
	return string(page)
}

func TestSignInsHoldOnEveryBrokerAndAreGrantedOnce(t *testing.T) {
	t.Parallel()
	const password = "a password for tests"
	_, east, west := two(t)
	race := func(form url.Values) (granted []string) { // the refresh token of each grant
		var mu sync.Mutex
		winners(racers, func(i int) bool {
			token, err := post[oauth.Token]([]*meshtest.Mesh{east, west}[i%2], oauth.PathToken, maps.Clone(form))
			mu.Lock()
			defer mu.Unlock()
			if err == nil {
				granted = append(granted, token.RefreshToken)
			}
			return err == nil
		})
		return granted
	}
	refresh := func(token string) []string {
		return race(url.Values{"grant_type": {oauth.GrantRefresh}, "refresh_token": {token}})
	}

	east.Do(http.MethodPut, "/v1/admin/break-glass/ada", meshtest.JSON(localapi.BreakGlass{Password: password})).OK()
	ada := browser{}
	ada.visit(east, "/login", nil, http.StatusOK)
	ada.visit(west, "/login", url.Values{"name": {"ada"}, "password": {password}}, http.StatusSeeOther)
	meshtest.Contains(t, ada.visit(east, "/brokers", nil, http.StatusOK), east.Config.Listen, west.Config.Listen)

	device, err := post[oauth.Device](west, oauth.PathDevice, url.Values{})
	meshtest.Must(t, err)
	ada.visit(east, "/device", url.Values{"user_code": {device.UserCode}, "decision": {"approve"}}, http.StatusSeeOther)
	first := race(url.Values{"grant_type": {oauth.GrantDevice}, "device_code": {device.DeviceCode}})
	meshtest.Equal(t, "logins from one code", len(first), 1)
	second := slices.Compact(refresh(first[0])) // a prompt repeat gets the same one
	meshtest.Equal(t, "successors of one refresh token", len(second), 1)
	third := slices.Compact(refresh(second[0]))
	meshtest.Equal(t, "successors of the next", len(third), 1)
	meshtest.Equal(t, "what an old one gets", refresh(first[0]), nil)
	meshtest.Equal(t, "what the newest gets after that", refresh(third[0]), nil)

	public, private, err := ed25519.GenerateKey(nil)
	meshtest.Must(t, err)
	key := base64.StdEncoding.EncodeToString(public)
	east.Do(http.MethodPost, "/v1/admin/api-keys", meshtest.JSON(localapi.NewAPIKey{Name: "ci", PublicKey: key, Roles: []string{"admin"}})).OK()
	asked, err := post[oauth.Challenge](west, oauth.PathChallenge, url.Values{"public_key": {key}})
	meshtest.Must(t, err)
	meshtest.Equal(t, "uses of one challenge", len(race(url.Values{
		"grant_type": {oauth.GrantAPIKey}, "public_key": {key}, "challenge": {asked.Challenge},
		"signature": {base64.StdEncoding.EncodeToString(pki.Prove(private, oauth.APIKeySubject, []byte(asked.Challenge)))},
	})), 1)

	west.Do(http.MethodPost, "/v1/admin/users/ada/revoke", "").OK()
	ada.visit(east, "/brokers", nil, http.StatusUnauthorized)
}

func TestWhatLetsAMachineInWorksOnce(t *testing.T) {
	t.Parallel()
	_, east, west := two(t)
	brokers := []*meshtest.Mesh{east, west}
	var pending, blank []*meshtest.Machine
	for i := range racers {
		pending = append(pending, brokers[i%2].Pending(fmt.Sprint("pending", i)))
		blank = append(blank, east.Machine(fmt.Sprint("blank", i), func(c *sidecar.Config) { c.Broker, c.ProvisionToken = nil, "" }).Start())
	}

	token := meshtest.Decode[localapi.AuthToken](east.Do(http.MethodPost, "/v1/admin/auth-tokens", "")).Token
	meshtest.Equal(t, "uses of one auth token", winners(racers, func(i int) bool {
		return pending[i].Do(http.MethodPost, "/v1/self-authorize", meshtest.JSON(localapi.SelfAuthorize{Token: token})).Succeeded()
	}), 1)

	invite := meshtest.Decode[localapi.ProvisionToken](east.Do(http.MethodPost, "/v1/admin/invites", `{"name":"shop"}`)).Join
	winners(racers, func(i int) bool {
		join := strings.Replace(invite, east.Config.Listen, brokers[i%2].Config.Listen, 1)
		return blank[i].Do(http.MethodPost, "/v1/up", meshtest.JSON(localapi.Up{Join: join})).Succeeded()
	})
	invited := 0
	for _, m := range blank {
		meshtest.Until(t, "the machine is in or refused", func() bool { status := m.Status(); return status.Refused || status.State == localapi.Connected })
		if !m.Status().Refused {
			invited++
		}
	}
	meshtest.Equal(t, "uses of one invite", invited, 1)

	coded := east.Machine("coded", func(c *sidecar.Config) { c.Broker, c.ProvisionToken = nil, "" }).Start()
	coded.Do(http.MethodPost, "/v1/up", meshtest.JSON(localapi.Up{Join: west.Config.Listen})).OK()
	var code *localapi.EnrolmentCode
	meshtest.Until(t, "the machine shows a code", func() bool { code = coded.Status().Code; return code != nil })
	meshtest.Equal(t, "approvals of one code", winners(racers, func(i int) bool {
		return brokers[i%2].Do(http.MethodPost, "/v1/admin/codes/"+code.UserCode+"/approve", "{}").Succeeded()
	}), 1)
	coded.Reaches(localapi.Connected)
	meshtest.Equal(t, "the records", len(east.Machines()), racers+2)
}
