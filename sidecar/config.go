package sidecar

import (
	"cmp"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/localapi/server"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/host"
	"github.com/qmesh/qmesh/protocol/link"
	"github.com/qmesh/qmesh/protocol/pki"
	"github.com/qmesh/qmesh/sidecar/internal/access"
	"github.com/qmesh/qmesh/sidecar/internal/devices"
	"github.com/qmesh/qmesh/sidecar/internal/dial"
	"github.com/qmesh/qmesh/sidecar/internal/health"
	"github.com/qmesh/qmesh/sidecar/internal/identity"
)

// Config is a sidecar's settings. configs/sidecar.yaml explains each; start from DefaultConfig.
type Config struct {
	Name           string   `config:"name"`   // empty for the host's
	Broker         []string `config:"broker"` // addresses or join links, tried in turn
	ProvisionToken string   `config:"provision_token,secret"`
	AuthToken      string   `config:"auth_token,secret"`
	CAPin          string   `config:"ca_pin"`

	StateDir        string `config:"state_dir"`
	Socket          string `config:"socket"`
	ContainerSocket string `config:"container_socket"`
	MetricsListen   string `config:"metrics_listen"`

	Nameserver    string            `config:"nameserver"`
	Transport     string            `config:"transport"`
	Keepalive     protocol.Duration `config:"keepalive"`
	ShutdownGrace protocol.Duration `config:"shutdown_grace"`

	HealthInterval protocol.Duration `config:"health_interval,nonzero"` // 0 for the default
	SlowCall       protocol.Duration `config:"slow_call"`               // 0 for never

	DefaultRole   string        `config:"default_role"`
	AllowUnsealed bool          `config:"allow_unsealed"`
	BacklogQuota  protocol.Size `config:"backlog_quota"`
	Devices       []Device      `config:"devices"`
	Forwards      []Forward     `config:"forwards"`
	Apps          []AppRule     `config:"apps"`
}

// Device is a device that the config owns.
type Device struct {
	Name     string    `config:"name"`
	Type     string    `config:"type"`
	Handlers []Handler `config:"handlers"`
}

// Handler says where calls of one message type go. Without a URL they wait for an app to pull them.
type Handler struct {
	Message string            `config:"message"`
	URL     string            `config:"url"`
	Timeout protocol.Duration `config:"timeout"`
	Health  string            `config:"health"` // a path to GET, or "tcp"
}

const maxBrokers = 16

// DefaultConfig returns the settings of a sidecar with no config, which waits for "qmesh up".
func DefaultConfig() Config {
	return Config{
		StateDir:       "/var/lib/qmesh",
		Socket:         localapi.DefaultSocket,
		Transport:      "auto",
		Keepalive:      protocol.Duration(10 * time.Second),
		ShutdownGrace:  protocol.Duration(25 * time.Second),
		HealthInterval: protocol.Duration(10 * time.Second),
		SlowCall:       protocol.Duration(5 * time.Second),
		BacklogQuota:   256 << 20,
	}
}

// Validate returns an error for each setting that cannot work, which starts with its key.
func (c Config) Validate() error {
	_, err := c.parse()
	return err
}

// settings are a Config in the one spelling that the parts work with.
type settings struct {
	name      string
	enrolment identity.Enrolment
	dial      dial.Config
	devices   []localapi.Device
	forwards  []server.Forward
	rules     []access.Rule
}

func (c Config) parse() (parsed settings, err error) {
	var faults []error
	check := func(key string, err error) {
		if err != nil {
			faults = append(faults, fmt.Errorf("%s: %w", key, err))
		}
	}
	parsed.dial.Keepalive = time.Duration(c.Keepalive)
	if c.Name != "" {
		parsed.name, err = protocol.MachineName(c.Name)
		check("name", err)
	}
	parsed.enrolment = c.enrolment(check)
	if c.StateDir == "" {
		check("state_dir", errors.New("name a folder"))
	}
	check("socket", host.CheckSocketPath(c.Socket))
	if c.ContainerSocket == c.Socket {
		check("container_socket", errors.New("it must differ from socket"))
	} else if c.ContainerSocket != "" {
		check("container_socket", host.CheckSocketPath(c.ContainerSocket))
	}
	if c.MetricsListen != "" {
		check("metrics_listen", host.CheckListenAddress(c.MetricsListen))
	}
	if c.Nameserver != "" {
		parsed.dial.Nameserver, err = protocol.ParseAddress(c.Nameserver, "53")
		check("nameserver", err)
	}
	switch transport := link.Transport(strings.ToLower(c.Transport)); transport {
	case link.QUIC, link.TCP:
		parsed.dial.Transport = transport
	case "auto":
	default:
		check("transport", fmt.Errorf("%.40q is none of auto, quic and tcp", c.Transport))
	}
	check("keepalive", c.Keepalive.AtLeast(protocol.MinKeepalive))
	check("health_interval", c.healthInterval().AtLeast(health.MinInterval))
	if c.DefaultRole != "" {
		check("default_role", protocol.CheckName("role", c.DefaultRole))
	}
	parsed.devices, err = c.devices()
	check("devices", err)
	parsed.forwards, err = c.forwards()
	check("forwards", err)
	parsed.rules, err = c.rules()
	check("apps", err)
	return parsed, errors.Join(faults...)
}

func (c Config) enrolment(check func(key string, err error)) identity.Enrolment {
	e := identity.Enrolment{Token: c.ProvisionToken, AuthToken: c.AuthToken}
	var err error
	if c.CAPin != "" {
		e.Pin, err = protocol.ParsePin(c.CAPin)
		check("ca_pin", err)
	}
	if len(c.Broker) > maxBrokers {
		check("broker", fmt.Errorf("list at most %d", maxBrokers))
	}
	for _, text := range c.Broker {
		join, err := protocol.ParseJoin(text)
		check("broker", err)
		e.Brokers, e.Token, e.Pin = append(e.Brokers, join.Broker), cmp.Or(e.Token, join.Token), cmp.Or(e.Pin, join.Pin)
		if join.Pin != "" && join.Pin != e.Pin || join.Token != "" && join.Token != e.Token {
			check("broker", errors.New("the join link's token or pin contradicts another setting: give each once"))
		}
	}
	if e.Token != "" && len(e.Token) < protocol.MinTokenLength {
		check("provision_token", fmt.Errorf("it is shorter than %d bytes, so no broker has it", protocol.MinTokenLength))
	}
	if strings.HasPrefix(e.Token, "qmesh://") {
		check("provision_token", errors.New("this is a whole join link: give it as broker"))
	}
	if e.AuthToken != "" {
		_, err := pki.HashAuthToken(e.AuthToken)
		check("auth_token", err)
	}
	return e
}

func (c Config) devices() ([]localapi.Device, error) {
	if len(c.Devices) > protocol.MaxDevices {
		return nil, fmt.Errorf("a machine has at most %d devices", protocol.MaxDevices)
	}
	var list []localapi.Device
	seen := make(map[string]bool)
	for i, d := range c.Devices {
		device := localapi.Device{Name: d.Name, Type: d.Type}
		for _, h := range d.Handlers {
			device.Handlers = append(device.Handlers, localapi.Handler(h))
		}
		if err := devices.Check(device); err != nil {
			return nil, fmt.Errorf("entry %d: %w", i+1, err)
		}
		if seen[d.Name] {
			return nil, fmt.Errorf("the device %s is listed twice", d.Name)
		}
		seen[d.Name], list = true, append(list, device)
	}
	return list, nil
}

func (c Config) healthInterval() protocol.Duration {
	return cmp.Or(c.HealthInterval, DefaultConfig().HealthInterval)
}
