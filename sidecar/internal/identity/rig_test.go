package identity

import (
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/pki"
	"github.com/qmesh/qmesh/sidecar/internal/state"
)

const (
	testToken = "a-provisioning-token-for-tests-0123456789"
	day       = 24 * time.Hour
	life      = 30 * day
)

var withToken = Enrolment{Brokers: []string{"hub:4443"}, Token: testToken}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func equal[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}

func fails(t *testing.T, err, want error) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Fatalf("got %v, want %v", err, want)
	}
}

func says(t *testing.T, err error, words string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), words) {
		t.Fatalf("got %v, want an error with %q", err, words)
	}
}

// hub answers the identity's messages with a real CA.
type hub struct {
	t        *testing.T
	ca       *pki.Authority
	skew     time.Duration // of its clock from this host's
	standing protocol.StateChange
	machine  pki.Identity // as it last issued
	asked    []string
	refusal  error
	// meddle runs between the issuing of a certificate and its arrival.
	meddle func() error
}

func newCA(t *testing.T, now time.Time) *pki.Authority {
	cert, key, err := pki.GenerateAuthority(now)
	must(t, err)
	ca, err := pki.LoadAuthority(cert, key)
	must(t, err)
	return ca
}

func newHub(t *testing.T, skew time.Duration) *hub {
	return &hub{
		t: t, ca: newCA(t, time.Now().Add(skew)), skew: skew, machine: pki.Identity{ID: pki.NewID(16), Name: "shop"},
		standing: protocol.StateChange{State: protocol.StateConnected, Name: "shop"}, meddle: succeed,
	}
}

func (h *hub) now() time.Time { return time.Now().Add(h.skew) }

func (h *hub) pin() string { return pki.Pin(h.ca.Roots()[0]) }

// contact is a link on which the machine has shown what it has now.
func (h *hub) contact(m *machine) *Contact {
	return &Contact{Carry: h.carry, Now: h.now, Standing: func() *protocol.StateChange { return &h.standing }, Shown: m.Current().Credentials}
}

func (h *hub) carry(_ context.Context, message string, payload []byte) ([]byte, error) {
	if h.asked = append(h.asked, message); h.refusal != nil || message == protocol.MsgSelfAuthorize {
		return nil, h.refusal
	}
	request, err := protocol.Unmarshal[protocol.Provision](payload) // a renewal has a part of its fields, and so has the reply
	must(h.t, err)
	reply := protocol.ProvisionReply{Certificate: h.issue(request.CSR), Roots: pki.EncodeCertificates(h.ca.Roots()...)}
	return protocol.Marshal(reply), h.meddle()
}

func (h *hub) issue(csr []byte) []byte {
	key, err := pki.CheckCSR(csr, h.standing.Name)
	must(h.t, err)
	h.machine.Counter++
	h.machine.Name = cmp.Or(h.standing.NextName, h.machine.Name)
	cert, err := h.ca.IssueMachine(h.machine, key, h.now(), life)
	must(h.t, err)
	return pki.EncodeCertificates(cert)
}

// certificate is the broker's own, with its root.
func (h *hub) certificate() *tls.Certificate {
	cert, err := h.ca.IssueBroker([]string{"hub"}, h.now(), life)
	must(h.t, err)
	cert.Certificate = append(cert.Certificate, h.ca.Roots()[0].Raw)
	return cert
}

// handshake runs TLS in memory, and returns the client's verdict and the certificate that it has shown.
func handshake(t *testing.T, client *tls.Config, shown *tls.Certificate) (leaf *x509.Certificate, err error) {
	near, far := net.Pipe()
	var serving sync.WaitGroup
	serving.Go(func() {
		server := tls.Server(far, &tls.Config{Certificates: []tls.Certificate{*shown}, ClientAuth: tls.RequestClientCert, SessionTicketsDisabled: true})
		if server.HandshakeContext(t.Context()) == nil && len(server.ConnectionState().PeerCertificates) > 0 {
			leaf = server.ConnectionState().PeerCertificates[0]
		}
	})
	err = tls.Client(near, client).HandshakeContext(t.Context())
	_ = near.Close()
	serving.Wait()
	return leaf, err
}

// machine is a Keeper on a state file of its own.
type machine struct {
	*Keeper
	t       *testing.T
	path    string
	changes int
}

func newMachine(t *testing.T, enrolment Enrolment) *machine {
	return openMachine(t, filepath.Join(t.TempDir(), "state", "sidecar.db"), enrolment)
}

func openMachine(t *testing.T, path string, enrolment Enrolment) *machine {
	file, err := state.Open(path)
	must(t, err)
	t.Cleanup(func() { must(t, file.Close()) })
	m := &machine{t: t, path: path}
	m.Keeper, err = Open(Config{
		Name: "shop", Enrolment: enrolment, State: file, Logger: slog.New(slog.NewTextHandler(t.Output(), nil)), Changed: func() { m.changes++ },
	})
	must(t, err)
	return m
}

func enrolled(t *testing.T) (*hub, *machine) {
	h, m := newHub(t, 0), newMachine(t, withToken)
	must(t, m.enrol(h))
	return h, m
}

func (m *machine) enrol(h *hub) error {
	application, err := m.Apply()
	if err != nil {
		return err
	}
	return application.ByToken(m.t.Context(), h.contact(m))
}

func (m *machine) renew(h *hub) error { return m.Upkeep().Renew(m.t.Context(), h.contact(m), succeed) }

func succeed() error { return nil }

// afterCrash returns the machine that would start if this one were killed now.
func (m *machine) afterCrash() *machine {
	content, err := os.ReadFile(m.path)
	must(m.t, err)
	folder := filepath.Join(m.t.TempDir(), "state")
	must(m.t, os.Mkdir(folder, 0o700))
	must(m.t, os.WriteFile(filepath.Join(folder, "sidecar.db"), content, 0o600))
	return openMachine(m.t, filepath.Join(folder, "sidecar.db"), m.Current().configured)
}

// breakDisk makes bbolt's writes fail, by putting a descriptor that only reads in the place of its own.
func (m *machine) breakDisk() (mend func()) {
	t, own := m.t, -1
	open, err := os.ReadDir("/proc/self/fd")
	must(t, err)
	for _, entry := range open {
		if target, _ := os.Readlink("/proc/self/fd/" + entry.Name()); target == m.path { // others come and go meanwhile
			own, err = strconv.Atoi(entry.Name())
			must(t, err)
		}
	}
	writing, err := unix.Dup(own)
	must(t, err)
	t.Cleanup(func() { must(t, unix.Close(writing)) })
	reading, err := os.Open(m.path)
	must(t, err)
	defer reading.Close()
	must(t, unix.Dup3(int(reading.Fd()), own, unix.O_CLOEXEC))
	return func() {
		must(t, unix.Dup3(writing, own, unix.O_CLOEXEC))
		ctx, stop := context.WithCancel(t.Context())
		var tending sync.WaitGroup
		tending.Go(func() { m.config.State.Run(ctx, time.Second, func(error) {}) })
		for m.config.State.Fault() != nil {
			time.Sleep(time.Millisecond)
		}
		stop()
		tending.Wait()
	}
}
