// Package sidecar joins a machine to a mesh. It keeps the link to the broker and the certificate, and serves the socket
// through which local apps make and handle calls.
package sidecar

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/localapi/server"
	"github.com/qmesh/qmesh/protocol/host"
	"github.com/qmesh/qmesh/sidecar/internal/apps"
	"github.com/qmesh/qmesh/sidecar/internal/calls"
	"github.com/qmesh/qmesh/sidecar/internal/devices"
	"github.com/qmesh/qmesh/sidecar/internal/metrics"
	"github.com/qmesh/qmesh/sidecar/internal/state"
	"github.com/qmesh/qmesh/sidecar/internal/uplink"
)

const (
	stateFile  = "sidecar.db"
	socketMode = 0o660
	// settlePatience is how long the requests that a passed socket has already yielded get to start their calls.
	settlePatience = time.Second
)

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

	state   *state.File
	sockets []net.Listener
	scrapes net.Listener // nil without metrics_listen
	ready   chan struct{}
	own     apps.OwnSockets
	devices *devices.Table
	uplink  *uplink.Uplink
	api     *server.Server
	metrics *metrics.Metrics

	diagnosing sync.Mutex
}

// New opens the state and the socket. Run must follow, and releases them.
func New(ctx context.Context, config Config, options Options) (*Sidecar, error) {
	options.Logger = cmp.Or(options.Logger, slog.New(slog.DiscardHandler))
	s := &Sidecar{config: config, options: options, sockets: options.Sockets, ready: make(chan struct{})}
	if err := s.open(ctx); err != nil {
		return nil, errors.Join(err, s.close())
	}
	return s, nil
}

func (s *Sidecar) open(ctx context.Context) error {
	link, configured, err := s.config.parse()
	if err != nil {
		return err
	}
	if s.state, err = state.Open(filepath.Join(s.config.StateDir, stateFile)); err != nil {
		return err
	}
	s.devices = devices.New(s.state, &s.own)
	if err := s.devices.Configure(configured); err != nil {
		return err
	}
	logger := s.options.Logger
	s.metrics = metrics.New(s.options.Version)
	callee := &calls.Callee{Devices: s.devices, Logger: logger, Metrics: s.metrics.Handled, AllowUnsealed: s.config.AllowUnsealed}
	link.State, link.Logger, link.Version, link.DialTCP = s.state, logger, s.options.Version, s.options.DialTCP
	link.Devices, link.Serve, link.Metrics = s.devices.Advertised, callee.Serve, s.metrics
	if s.uplink, err = uplink.New(link); err != nil {
		return err
	}
	s.devices.Changed = s.uplink.DevicesChanged
	if err := s.listen(ctx); err != nil {
		return err
	}
	caller := &calls.Caller{
		Uplink: s.uplink, Logger: logger, Metrics: s.metrics.Made, DefaultRole: s.config.DefaultRole, AllowUnsealed: s.config.AllowUnsealed,
	}
	s.api = server.New(server.Backend{Identity: s.uplink, Caller: caller, Devices: s.devices, Diagnose: s.diagnose}, logger)
	return nil
}

func (s *Sidecar) listen(ctx context.Context) (err error) {
	if len(s.sockets) == 0 {
		socket, err := host.ListenUnix(ctx, s.config.Socket, socketMode)
		if err != nil {
			return fmt.Errorf("socket: %w", err)
		}
		s.sockets = append(s.sockets, socket)
	}
	for _, socket := range s.sockets {
		s.own.Add(socket.Addr())
	}
	if s.config.MetricsListen != "" {
		if s.scrapes, err = new(net.ListenConfig).Listen(ctx, "tcp", s.config.MetricsListen); err != nil {
			return fmt.Errorf("metrics_listen: %w", err)
		}
	}
	return nil
}

// close leaves passed sockets to whoever passed them, if New failed.
func (s *Sidecar) close() error {
	for _, socket := range append(slices.Clone(s.sockets[len(s.options.Sockets):]), s.scrapes) {
		if socket != nil {
			_ = socket.Close() // Run may have closed it
		}
	}
	if s.state == nil {
		return nil
	}
	s.devices.Close()
	return s.state.Close()
}

// Run serves until ctx ends, then lets the calls in flight finish within the grace period.
func (s *Sidecar) Run(ctx context.Context) error {
	lasting := context.WithoutCancel(ctx)
	linking, stopLinking := context.WithCancel(lasting)
	var linked, accepting sync.WaitGroup
	linked.Go(func() { s.uplink.Run(linking) })
	if s.scrapes != nil {
		linked.Go(func() { s.serveMetrics(linking) })
	}
	for _, socket := range s.sockets {
		accepting.Go(func() { s.api.Serve(socket) })
	}
	stopAccepting := func() {
		for _, socket := range s.sockets {
			_ = socket.Close()
		}
		accepting.Wait()
	}
	status := s.Status()
	s.options.Logger.Info("the sidecar is serving", "version", s.options.Version, "name", status.Name, "socket", s.sockets[0].Addr().String())
	if status.State == localapi.Unenrolled {
		s.options.Logger.Info("to enrol this machine, get a join link from the broker", "run", "qmesh up JOIN-LINK")
	}
	close(s.ready)

	<-ctx.Done()
	s.options.Logger.Info("stopping: calls in flight may finish", "grace", s.config.ShutdownGrace.String())
	grace, cancel := context.WithTimeout(lasting, time.Duration(s.config.ShutdownGrace))
	defer cancel()
	// New connections to a passed socket wait there for the next sidecar, unless apps still need it to send answers.
	if owed := s.devices.StopPulling(); len(s.options.Sockets) > 0 && !owed {
		stopAccepting()
		settling, cancel := context.WithTimeout(grace, settlePatience)
		defer cancel()
		s.api.Settle(settling)
	}
	stopLinking()
	linked.Wait()
	s.uplink.Drain(grace)
	stopAccepting()
	settling, cancel := context.WithTimeout(grace, settlePatience)
	defer cancel()
	s.api.Settle(settling)
	s.api.Shutdown()
	return s.close()
}

// Reload applies the devices, brokers and tokens of a config, and ignores its other settings. A config that is not
// valid changes nothing. Run must be running.
func (s *Sidecar) Reload(ctx context.Context, config Config) error {
	link, configured, err := config.parse()
	if err != nil {
		return err
	}
	if err := s.devices.Configure(configured); err != nil {
		return err
	}
	s.uplink.DevicesChanged(ctx)
	return s.uplink.Reconfigure(ctx, link.Enrolment)
}

// Status returns what GET /v1/status does.
func (s *Sidecar) Status() localapi.Status { return s.uplink.Status() }
