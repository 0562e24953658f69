package access_test

import (
	"crypto/sha256"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/qmesh/qmesh/broker"
	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/sidecar"
)

func pinOf(root *x509.Certificate) string {
	return fmt.Sprintf("sha256:%x", sha256.Sum256(root.RawSubjectPublicKeyInfo))
}

func TestEachStateSendsOnlyItsMessages(t *testing.T) {
	t.Parallel()
	m := newMesh(t)
	shop := m.join("shop")
	admin := []string{"admin/client/list", "admin/client/auth", "admin/client/set-roles", "admin/client/revoke"}
	all := append([]string{
		"provision-csr", "self-authorize", "update-client-info", "register-devices", "renew",
		"state-change", "hello", "resolve", "admin-relay", "",
	}, admin...)
	for _, state := range []struct {
		name    string
		client  *client
		allowed []string
	}{
		{"provisioning", m.provisioning(meshtest.Token), []string{"provision-csr"}},
		{"pending", m.pending("new"), []string{"self-authorize", "update-client-info"}},
		{"connected", m.join("office"), append([]string{"self-authorize", "update-client-info", "register-devices", "renew"}, admin...)},
	} {
		for _, message := range all {
			known := state.client.call(system(message, struct{}{})).Error != "unknown message type"
			meshtest.Equal(t, state.name+" may send "+message, known, slices.Contains(state.allowed, message))
		}
		if state.name != "connected" {
			state.client.call(printOn("shop")).fails("invalid connection state")
		}
	}
	shop.undisturbed()
}

func TestProvisioningGivesACertificateAndNothingElse(t *testing.T) {
	t.Parallel()
	m := newMesh(t)
	office, c, key := m.join("office"), m.provisioning(meshtest.Token), newKey()
	id, err := c.provision("shop", key)
	meshtest.Must(t, err)
	record := m.record(id.fingerprint())
	meshtest.Equal(t, "the status", record.Status, "pending")
	meshtest.Equal(t, "the names", append(id.cert.DNSNames, id.cert.Subject.CommonName), []string{"shop", "shop"})
	meshtest.Equal(t, "the usage", id.cert.ExtKeyUsage, []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth})
	meshtest.Equal(t, "the life, with an hour's backdating", id.cert.NotAfter.Sub(id.cert.NotBefore), (45*24+1)*time.Hour)
	meshtest.Equal(t, "the CA's years", id.root.NotAfter.Year()-id.root.NotBefore.Add(time.Hour).Year(), 10)
	meshtest.Contains(t, id.cert.URIs[0].String(), record.ID)
	c.call(printOn("office")).fails("invalid connection state")

	retried, err := m.provisioning(meshtest.Token).provision("shop", key)
	meshtest.Must(t, err)
	meshtest.Equal(t, "the ID after a retry", m.record(retried.fingerprint()).ID, record.ID)
	meshtest.Equal(t, "another key gets the same ID", m.record(m.enrol(meshtest.Token, "shop").fingerprint()).ID == record.ID, false)

	shop := m.connect(retried)
	shop.call(system("update-client-info", clientInfo{Devices: []device{{"front", "printer"}}, Roles: []string{"admin"}})).ok()
	office.call(printOn("shop")).fails("target not connected")
	office.call(frame{Target: target{Type: "printer"}, Type: "print"}).fails("no device of requested type found")
	shop.undisturbed()
	m.Approve(record.ID)
	meshtest.Equal(t, "roles that were only asked for", m.record(record.ID).Roles, []string{})
}

func TestACSRNamesOnlyTheRequestedHost(t *testing.T) {
	t.Parallel()
	m := newMesh(t)
	c := m.provisioning(meshtest.Token)
	for name, spoil := range map[string]func(*x509.CertificateRequest){
		"another common name": func(r *x509.CertificateRequest) { r.Subject.CommonName = "office" },
		"a second DNS name":   func(r *x509.CertificateRequest) { r.DNSNames = append(r.DNSNames, "office") },
		"an IP address":       func(r *x509.CertificateRequest) { r.IPAddresses = []net.IP{net.IPv6loopback} },
		"a URI":               func(r *x509.CertificateRequest) { r.URIs = []*url.URL{{Scheme: "qmesh", Host: "broker"}} },
		"an email address":    func(r *x509.CertificateRequest) { r.EmailAddresses = []string{"a@example.com"} },
	} {
		csr := csrFor("shop")
		spoil(&csr)
		meshtest.Equal(t, name, c.call(system("provision-csr", csrOrder{"shop", signCSR(csr, newKey())})).Error, "invalid request")
	}
	for _, name := range []string{"", "$system", "a b", strings.Repeat("a", 65)} {
		c.call(system("provision-csr", csrOrder{name, signCSR(csrFor(name), newKey())})).fails("invalid request")
	}
	c.call(system("provision-csr", csrOrder{"shop", []byte("no PEM")})).fails("invalid request")
	meshtest.Equal(t, "the machines", len(m.Machines()), 0)
}

func TestAWrongTokenFailsTheHandshake(t *testing.T) {
	t.Parallel()
	m := newMesh(t)
	_, err := dial(t, m.Config.Listen, provisioningTLS("not-the-right-token"))
	meshtest.Contains(t, fmt.Sprint(err), "CRYPTO_ERROR")

	// The server name travels in the clear, so knowing it is not enough.
	config := provisioningTLS(meshtest.Token)
	config.Certificates = provisioningTLS("not-the-right-token").Certificates
	if c, err := dial(t, m.Config.Listen, config); err == nil {
		c.closes("CRYPTO_ERROR")
	}
	meshtest.Equal(t, "audited wrong names", len(m.events("handshake", "invalid_token")), 1)
	meshtest.Equal(t, "audited wrong certificates", len(m.events("handshake", "unauthenticated")), 1)
}

func TestTheIssuerDecidesTheState(t *testing.T) {
	t.Parallel()
	m := newMesh(t)
	shop, config := m.join("shop"), provisioningTLS(meshtest.Token)
	config.Certificates = tokenAuthority(meshtest.Token).issue(x509.Certificate{Subject: shop.cert.Subject, URIs: shop.cert.URIs})
	c, err := dial(t, m.Config.Listen, config)
	meshtest.Must(t, err)
	c.listen().call(printOn("shop")).fails("invalid connection state")
	c.call(system("update-client-info", clientInfo{})).fails("unknown message type")
	shop.undisturbed()
}

func TestDeletingATokenRevokesThoseNeverLetIn(t *testing.T) {
	t.Parallel()
	const second = "twelve-bytes"
	m := newMesh(t, func(c *broker.Config) { c.ProvisionTokens = append(c.ProvisionTokens, second) })
	meshtest.Contains(t, m.Log.String(), "can be guessed offline")
	token := m.provisionToken()
	waiting, approved := m.connect(m.enrol(token.Token, "waiting")), m.connect(m.enrol(token.Token, "approved"))
	m.enrol(meshtest.Token, "first")
	m.enrol(second, "second")
	m.Approve("approved")
	approved.becomes(stateConnected)
	open := m.provisioning(token.Token)
	open.sync()

	meshtest.Equal(t, "the status", m.Do(http.MethodDelete, "/v1/admin/provision-tokens/"+token.ID, "").Status, http.StatusNoContent)
	waiting.closes("client revoked")
	approved.undisturbed()
	for name, status := range map[string]string{"waiting": "revoked", "approved": "approved", "first": "pending", "second": "pending"} {
		meshtest.Equal(t, name, m.record(name).Status, status)
	}
	_, err := open.provision("late", newKey())
	meshtest.Contains(t, fmt.Sprint(err), "invalid authorization token")
	_, err = dial(t, m.Config.Listen, provisioningTLS(token.Token))
	meshtest.Contains(t, fmt.Sprint(err), "CRYPTO_ERROR")
}

func TestAJoinLinkPinsTheRoot(t *testing.T) {
	t.Parallel()
	m := newMesh(t)
	token, pin := m.provisionToken(), pinOf(m.enrol(meshtest.Token, "first").root)
	meshtest.Equal(t, "the link", token.Join, "qmesh://"+token.Token+"@"+m.Config.Listen+"?pin="+pin)
	m.Pending("shop", func(c *sidecar.Config) { c.ProvisionToken, c.CAPin = token.Token, pin })

	misled := m.Machine("misled", func(c *sidecar.Config) { c.CAPin = pinOf(tokenAuthority(meshtest.Token).cert) }).Start()
	meshtest.Until(t, "the status names the pin", func() bool { return strings.Contains(misled.Status().LastError, "pin") })
	meshtest.Equal(t, "the certificate that it kept", misled.Status().Fingerprint, "")
}

func TestAConfiguredCASigns(t *testing.T) {
	t.Parallel()
	ca, folder := newAuthority("our own CA", newKey()), t.TempDir()
	certFile, keyFile := filepath.Join(folder, "ca.pem"), filepath.Join(folder, "ca.key")
	meshtest.Must(t, os.WriteFile(certFile, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: ca.cert.Raw}), 0o600))
	meshtest.Must(t, os.WriteFile(keyFile, pem.EncodeToMemory(&pem.Block{Type: "EC PRIVATE KEY", Bytes: must(x509.MarshalECPrivateKey(ca.key))}), 0o600))
	m := newMesh(t, func(c *broker.Config) { c.CACertFile, c.CAKeyFile = certFile, keyFile })
	shop := m.join("shop")
	meshtest.Must(t, shop.cert.CheckSignatureFrom(ca.cert))
	m.Join("office", nil, func(c *sidecar.Config) { c.CAPin = pinOf(ca.cert) })

	// That CA may sign for others too, and a name alone makes no machine.
	config := shop.tls()
	config.Certificates = ca.issue(x509.Certificate{Subject: shop.cert.Subject, DNSNames: shop.cert.DNSNames})
	if c, err := dial(t, m.Config.Listen, config); err == nil {
		c.closes("CRYPTO_ERROR")
	}
	shop.undisturbed()
}

func TestAFirstStartSaysHowToBecomeAdmin(t *testing.T) {
	t.Parallel()
	m := newMesh(t)
	meshtest.Contains(t, m.Log.String(), "admin auth-token", "admin token create")
	meshtest.Equal(t, "auth tokens made with no terminal", len(m.events("admin/auth-token/create", "ok")), 0)

	s := m.Pending("office")
	s.Do(http.MethodPost, "/v1/self-authorize", `{"token":"qt1wrong"}`).Fails(protocol.InvalidToken)
	s.Do(http.MethodPost, "/v1/self-authorize", `{"token":"`+m.authToken()+`"}`).OK()
	s.Reaches(localapi.Connected)
	meshtest.Equal(t, "the machines that it sees", len(s.Machines()), 1)
}
