// Package sidecar joins a machine to a mesh. It keeps the link to the broker and the certificate, and serves the socket
// through which local apps make and handle calls.
package sidecar

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"net"
	"path/filepath"
	"time"

	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/localapi/server"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/sidecar/internal/access"
	"github.com/qmesh/qmesh/sidecar/internal/accounts"
	"github.com/qmesh/qmesh/sidecar/internal/apps"
	"github.com/qmesh/qmesh/sidecar/internal/calls"
	"github.com/qmesh/qmesh/sidecar/internal/devices"
	"github.com/qmesh/qmesh/sidecar/internal/doctor"
	"github.com/qmesh/qmesh/sidecar/internal/events"
	"github.com/qmesh/qmesh/sidecar/internal/identity"
	"github.com/qmesh/qmesh/sidecar/internal/metrics"
	"github.com/qmesh/qmesh/sidecar/internal/places"
	"github.com/qmesh/qmesh/sidecar/internal/state"
	"github.com/qmesh/qmesh/sidecar/internal/uplink"
	"github.com/qmesh/qmesh/sidecar/internal/vault"
)

const stateFile = "sidecar.db"

// Options is what a sidecar gets from the program around it. Every field may be left out.
type Options struct {
	Logger  *slog.Logger
	Version string
	// Sockets take the place of the configured one. They are taken to outlive the sidecar, as those from systemd do.
	Sockets []net.Listener
	// DialTCP reaches the broker when the transport is TCP.
	DialTCP func(ctx context.Context, network, address string) (net.Conn, error)
}

// Sidecar is one machine's sidecar.
type Sidecar struct {
	config  Config
	options Options
	ready   chan struct{}

	state    *state.File
	sockets  []socket
	scrapes  net.Listener // nil without metrics_listen
	own      apps.OwnSockets
	rules    access.Rules
	devices  *devices.Table
	made     *places.Book // the calls that this machine makes
	callee   *calls.Callee
	uplink   *uplink.Uplink
	events   *events.Feed
	vault    *vault.Vault
	api      *server.Server
	forwards forwards
	metrics  *metrics.Metrics
}

// New opens the state and the sockets. Run must follow, and releases them.
func New(ctx context.Context, config Config, options Options) (*Sidecar, error) {
	options.Logger = cmp.Or(options.Logger, slog.New(slog.DiscardHandler))
	s := &Sidecar{config: config, options: options, ready: make(chan struct{})}
	if err := s.open(ctx); err != nil {
		return nil, errors.Join(err, s.close())
	}
	return s, nil
}

func (s *Sidecar) open(ctx context.Context) error {
	parsed, err := s.config.parse()
	if err != nil {
		return err
	}
	if s.state, err = state.Open(filepath.Join(s.config.StateDir, stateFile)); err != nil {
		return err
	}
	s.rules.Set(parsed.rules)
	s.devices = devices.New(s.state, &s.own, &s.rules)
	if err := s.devices.LoadHealth(); err != nil {
		return err
	}
	if err := s.devices.Configure(parsed.devices); err != nil {
		return err
	}
	if err := s.assemble(parsed); err != nil {
		return err
	}
	if err := s.listen(ctx); err != nil {
		return err
	}
	return s.forwards.configure(ctx, parsed.forwards, func() error { return nil })
}

func (s *Sidecar) assemble(parsed settings) error {
	logger := s.options.Logger
	s.metrics = metrics.New(s.options.Version)
	s.callee = calls.NewCallee(s.devices, logger, s.metrics.Handled, s.config.AllowUnsealed)
	s.callee.SlowCall = time.Duration(s.config.SlowCall)
	keeper, err := identity.Open(identity.Config{
		Name: parsed.name, Enrolment: parsed.enrolment, Version: s.options.Version, State: s.state, Logger: logger,
		Changed: func() { s.uplink.IdentityChanged() },
	})
	if err != nil {
		return err
	}
	parsed.dial.DialTCP = s.options.DialTCP
	s.uplink = uplink.New(uplink.Config{
		Dial: parsed.dial, AllowUnsealed: s.config.AllowUnsealed, Version: s.options.Version, Identity: keeper, Logger: logger, Metrics: s.metrics,
		DiskFault: s.state.Fault, Devices: s.devices.Advertised, Serve: s.callee.Serve, News: func(payload []byte) { s.vault.Notice(payload) },
	})
	book, err := accounts.Open(s.state, &s.rules)
	if err != nil {
		return err
	}
	s.events, s.devices.Changed = events.New(s.uplink, &s.rules, s.devices.Advertised()), s.devicesChanged
	s.vault = vault.New(vault.Config{
		State: s.state, Uplink: s.uplink, Rules: &s.rules, Logger: logger, Backlog: int64(s.config.BacklogQuota),
		LogChanged: s.events.LogChanged, SecretReady: s.events.SecretReady,
	})
	s.made = places.New(protocol.MaxCallsOut, "that this machine makes")
	caller := &calls.Caller{
		Paths: brokerPaths{s.uplink}, Places: s.made, Rules: &s.rules, Logger: logger, Metrics: s.metrics.Made,
		DefaultRole: s.config.DefaultRole, AllowUnsealed: s.config.AllowUnsealed, SlowCall: s.callee.SlowCall,
	}
	checks := &doctor.Doctor{
		Dial: parsed.dial, Uplink: s.uplink, State: s.state, Vault: s.vault, Devices: s.devices, Made: s.made, Handled: s.callee.Places,
	}
	s.api = server.New(server.Backend{
		Identity: machine{s.uplink, s}, Logs: s.vault, Secrets: s.vault,
		Caller: caller, Mesh: caller, Select: caller.Select, Devices: s.devices, Accounts: book, Events: s.events.Listen, Diagnose: checks.Diagnose,
		Ping: caller.Ping, ListAccounts: book.List, NewRequestID: calls.NewRequestID, Launch: caller.Launch, Feed: s.devices.Feed,
	}, logger)
	s.forwards.api, s.forwards.own = s.api, &s.own
	return nil
}

func (s *Sidecar) devicesChanged(ctx context.Context) (routed bool) {
	s.events.DevicesChanged(s.devices.Advertised)
	return s.uplink.DevicesChanged(ctx)
}

// close leaves passed sockets to whoever passed them, if New failed.
func (s *Sidecar) close() error {
	for _, socket := range s.sockets {
		if !socket.passed {
			_ = socket.Close() // Run may have closed it
		}
	}
	if s.scrapes != nil {
		_ = s.scrapes.Close()
	}
	if s.state == nil {
		return nil
	}
	s.devices.Close()
	return s.state.Close()
}

// Reload applies the devices, forwards, rules, brokers and tokens of a config, and ignores its other settings. A config
// that is refused changes nothing. Run must be running.
func (s *Sidecar) Reload(ctx context.Context, config Config) error {
	parsed, err := config.parse()
	if err != nil {
		return err
	}
	if err := s.forwards.configure(ctx, parsed.forwards, func() error { return s.devices.Configure(parsed.devices) }); err != nil {
		return err
	}
	s.rules.Set(parsed.rules)
	s.devicesChanged(ctx)
	return s.uplink.Reconfigure(ctx, parsed.enrolment)
}

// Status returns what GET /v1/status does.
func (s *Sidecar) Status() localapi.Status {
	status := s.uplink.Status()
	if fault := s.state.Fault(); fault != nil {
		status.DiskError, status.LastError = fault.Error(), cmp.Or(status.LastError, fault.Error())
	}
	if status.LastError == "" {
		status.LastError = s.vault.Trouble()
	}
	return status
}
