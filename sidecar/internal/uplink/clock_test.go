package uplink

import (
	"context"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/sidecar/internal/dial"
	"github.com/qmesh/qmesh/sidecar/internal/identity"
	"github.com/qmesh/qmesh/sidecar/internal/metrics"
	"github.com/qmesh/qmesh/sidecar/internal/state"
)

const (
	testToken = "a-provisioning-token-for-tests-0123456789"
	day       = 24 * time.Hour
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func until(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for end := time.Now().Add(30 * time.Second); !holds(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(end) {
			t.Fatalf("it never came about that %s", what)
		}
	}
}

// hub is the broker's real binary, since a sidecar's packages do not import the broker's.
type hub struct {
	address string
	admin   *http.Transport
}

func startHub(t *testing.T) hub {
	folder, err := os.MkdirTemp("/tmp", "qm") //nolint:usetesting // t.TempDir is too long for a socket
	must(t, err)
	t.Cleanup(func() { must(t, os.RemoveAll(folder)) })
	binary, config, socket := filepath.Join(folder, "broker"), filepath.Join(folder, "broker.yaml"), filepath.Join(folder, "admin.sock")
	build := exec.CommandContext(t.Context(), "go", "build", "-ldflags=-s -w", "-o", binary, "github.com/qmesh/qmesh/cmd/qmesh-broker")
	if output, err := build.CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, output)
	}
	h := hub{address: fmt.Sprintf("127.%d.%d.1:%d", 1+rand.N(254), rand.N(256), 10000+rand.N(20000))}
	h.admin = &http.Transport{DisableKeepAlives: true, DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, "unix", socket)
	}}
	must(t, os.WriteFile(config, fmt.Appendf(nil, "listen: %[1]s\nhostname: %[1]s\nstate_dir: %s/state\nadmin_socket: %s\nprovision_tokens: [%s]\n",
		h.address, folder, socket, testToken), 0o600))
	broker := exec.CommandContext(t.Context(), binary, "--config", config)
	broker.Stderr = t.Output()
	must(t, broker.Start())
	t.Cleanup(func() { _ = broker.Wait() }) // the test's context kills it
	until(t, "the broker serves", func() bool { return h.succeeds(t, http.MethodGet, "/v1/health") })
	return h
}

func (h hub) succeeds(t *testing.T, method, path string) bool {
	req, err := http.NewRequestWithContext(t.Context(), method, "http://qmesh"+path, http.NoBody)
	must(t, err)
	resp, err := h.admin.RoundTrip(req)
	if err != nil {
		return false
	}
	defer resp.Body.Close()
	return resp.StatusCode == http.StatusOK
}

// skewed is an uplink on a host whose clock is off.
type skewed struct {
	*Uplink
	skew atomic.Int64
}

func (h hub) start(t *testing.T, name string, skew time.Duration) *skewed {
	file, err := state.Open(filepath.Join(t.TempDir(), "state", "sidecar.db"))
	must(t, err)
	m := new(skewed)
	logger := slog.New(slog.NewTextHandler(t.Output(), nil))
	keeper, err := identity.Open(identity.Config{
		Name: name, Enrolment: identity.Enrolment{Brokers: []string{h.address}, Token: testToken},
		State: file, Logger: logger, Changed: func() { m.IdentityChanged() },
	})
	must(t, err)
	m.Uplink = New(Config{
		Dial: dial.Config{Keepalive: 10 * time.Second}, Version: "test", Identity: keeper, Metrics: metrics.New("test"),
		DiskFault: file.Fault, Logger: logger, Devices: func() []protocol.Device { return nil },
	})
	m.skew.Store(int64(skew))
	m.clock = func() time.Time { return time.Now().Add(time.Duration(m.skew.Load())) }
	stopped := make(chan struct{})
	go func() {
		defer close(stopped)
		m.Run(t.Context())
		m.Drain(t.Context())
	}()
	t.Cleanup(func() {
		<-stopped
		must(t, file.Close())
	})
	return m
}

func (h hub) approve(t *testing.T, m *skewed) {
	t.Helper()
	until(t, "the machine is pending", func() bool { return m.Status().State == localapi.Pending })
	if !h.succeeds(t, http.MethodPost, "/v1/admin/machines/"+m.Status().ID+"/approve") {
		t.Fatal("the approval failed")
	}
	until(t, "the machine is connected", func() bool { return m.Status().State == localapi.Connected })
}

func TestAWrongClock(t *testing.T) {
	t.Parallel()
	h := startHub(t)
	for _, row := range []struct {
		name  string
		skew  time.Duration
		named string
	}{
		{"10m-ahead", 10 * time.Minute, ""},
		{"10m-behind", -10 * time.Minute, ""},
		{"1d-ahead", day, "24h ahead"},
		{"1d-behind", -day, "24h behind"},
		{"past-its-own-certificate", 60 * day, "60d ahead"},
		{"1970", -time.Since(time.Unix(0, 0)), "d behind"},
	} {
		t.Run(row.name, func(t *testing.T) {
			t.Parallel()
			m := h.start(t, row.name, row.skew)
			h.approve(t, m)
			must(t, m.Renew(t.Context()))
			if said := m.Status().LastError; !strings.Contains(said, row.named) || (said == "") != (row.named == "") {
				t.Errorf("the status says %q, want %q", said, row.named)
			}
			if counter := m.identity().Machine.Counter; counter != 2 {
				t.Errorf("one renewal led to certificate number %d", counter)
			}
		})
	}
	t.Run("past-the-broker's-certificate", func(t *testing.T) {
		t.Parallel()
		m := h.start(t, "far-ahead", 400*day)
		until(t, "the clock is named", func() bool {
			return strings.HasPrefix(m.Status().LastError, "this machine's clock reads "+m.clock().UTC().Format("2006-"))
		})
		before := m.Status()
		if before.State != localapi.Connecting || !before.Refused {
			t.Errorf("the status is %+v", before)
		}
		m.skew.Store(0)
		h.approve(t, m)
		if after := m.Status(); after.Fingerprint != before.Fingerprint || after.LastError != "" {
			t.Errorf("setting the clock led from %+v to %+v", before, after)
		}
	})
}
