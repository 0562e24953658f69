package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"path/filepath"
	"strings"
	"time"
)

const (
	message  = "echo"
	patience = 30 * time.Second
)

// mesh is a broker and two sidecars with default settings, and roles.
type mesh struct {
	lab                     *lab
	name                    string
	port                    int
	settings                string // more for the broker
	broker, caller, handler *process
	admin                   *http.Client
}

func token(n int) string { return fmt.Sprintf("a-provisioning-token-for-the-benchmark-%d", n) }

func newMesh(l *lab, name string) *mesh {
	m := &mesh{lab: l, name: name, port: freePort()}
	m.admin = &http.Client{Transport: &http.Transport{DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, "unix", m.socket("broker"))
	}}}
	return m
}

// startMesh leaves the transport to the sidecars, which then pick QUIC, unless it is "tcp".
func startMesh(l *lab, name, transport string, tokens int) (*mesh, error) {
	m := newMesh(l, name)
	if err := m.startBroker(tokens); err != nil {
		return nil, err
	}
	return m, errors.Join(m.joinCaller(transport), m.joinHandler(transport))
}

func (m *mesh) joinCaller(transport string) (err error) {
	m.caller, err = m.join("caller", transport, "")
	return err
}

func (m *mesh) joinHandler(transport string) (err error) {
	device := fmt.Sprintf("devices: [{name: app, type: echo, handlers: [{message: %s, url: 'unix://%s'}]}]", message, m.lab.path("app.sock"))
	m.handler, err = m.join("handler", transport, device)
	return err
}

func (m *mesh) socket(of string) string { return m.lab.path(m.name + "-" + of + ".sock") }

func (m *mesh) startBroker(tokens int) (err error) {
	hubs, host, err := m.lab.hub()
	if err != nil {
		return err
	}
	var list []string
	for n := range tokens {
		list = append(list, token(n))
	}
	config := fmt.Sprintf(`{listen: %q, hostname: 127.0.0.1, state_dir: %s, admin_socket: %s, provision_tokens: [%s],
  roles: [{name: caller, submit: [%[5]s]}, {name: handler, provide: [%[5]s]}], %s}`,
		fmt.Sprint(host, ":", m.port), m.lab.path(m.name+"-broker"), m.socket("broker"), strings.Join(list, ", "), message, m.settings)
	if m.broker, err = m.lab.startIn(hubs, m.name+"-broker.yaml", filepath.Join(m.lab.bin, "qmesh-broker"), "--config", config); err != nil {
		return err
	}
	return m.lab.await("the broker starts", patience, func() error { return m.ask(http.MethodGet, "/v1/health", "", io.Discard) })
}

func (m *mesh) join(name, transport, more string) (*process, error) {
	where, hub, err := m.lab.machine()
	if err != nil {
		return nil, err
	}
	config := fmt.Sprintf("name: %s\nbroker: %s\nprovision_token: %s\nstate_dir: %s\nsocket: %s\ntransport: %s\n%s",
		name, fmt.Sprint(hub, ":", m.port), token(0), m.lab.path(m.name+"-"+name), m.socket(name), transport, more)
	p, err := m.lab.startIn(where, m.name+"-"+name+".yaml", filepath.Join(m.lab.bin, "qmesh-sidecar"), "--config", config)
	if err != nil {
		return nil, err
	}
	return p, m.lab.await(name+" is approved", patience, func() error { return m.approve(name, name) })
}

func (m *mesh) approve(machine, role string) error {
	return m.ask(http.MethodPost, "/v1/admin/machines/"+machine+"/approve", `{"roles":["`+role+`"]}`, io.Discard)
}

func (m *mesh) ask(method, target, body string, answer io.Writer) error {
	req, err := http.NewRequestWithContext(m.lab.ctx, method, "http://qmesh"+target, strings.NewReader(body))
	if err != nil {
		return err
	}
	resp, err := m.admin.Do(req)
	if err != nil {
		return err
	}
	defer resp.Body.Close()
	_, err = io.Copy(answer, resp.Body)
	if resp.StatusCode != http.StatusOK {
		return fmt.Errorf("%s: %s", target, resp.Status)
	}
	return err
}

func (m *mesh) relays() []*process { return []*process{m.caller, m.broker, m.handler} }

func (m *mesh) httpPath(name string) *path {
	return &path{name, m.relays(), dialHTTP("unix", m.socket("caller"), "/v1/to/@echo/"+message)}
}

func (m *mesh) goPath(name string) (*path, error) {
	_, err := m.lab.startRole("go-app", "go-app", m.socket("handler"))
	return &path{name, m.relays(), goCaller(m.lab.ctx, m.socket("caller")).dial}, err
}
