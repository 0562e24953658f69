//go:build system

package etcdtest

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"net"
	"os"
	"path/filepath"
	"testing"
	"time"
)

// Credentials are a CA, and one certificate from it that serves members and clients alike.
type Credentials struct {
	CAFile, CertFile, KeyFile string

	client *tls.Config
}

// NewCredentials makes a new CA.
func NewCredentials(t testing.TB, host string) Credentials {
	t.Helper()
	folder := t.TempDir()
	save := func(name, kind string, der []byte) string {
		path := filepath.Join(folder, name)
		must(t, os.WriteFile(path, pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der}), 0o600))
		return path
	}
	ca, caKey := issue(t, &x509.Certificate{Subject: pkix.Name{CommonName: "etcd CA"}, IsCA: true, KeyUsage: x509.KeyUsageCertSign}, nil, nil)
	leaf, key := issue(t, &x509.Certificate{
		Subject: pkix.Name{CommonName: "etcd"}, IPAddresses: []net.IP{net.ParseIP(host)}, KeyUsage: x509.KeyUsageDigitalSignature,
		ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth, x509.ExtKeyUsageClientAuth},
	}, ca, caKey)
	keyDER, err := x509.MarshalPKCS8PrivateKey(key)
	must(t, err)
	roots := x509.NewCertPool()
	roots.AddCert(ca)
	return Credentials{
		CAFile: save("ca.pem", "CERTIFICATE", ca.Raw), CertFile: save("cert.pem", "CERTIFICATE", leaf.Raw), KeyFile: save("key.pem", "PRIVATE KEY", keyDER),
		client: &tls.Config{RootCAs: roots, Certificates: []tls.Certificate{{Certificate: [][]byte{leaf.Raw}, PrivateKey: key}}},
	}
}

// issue makes a certificate that signs itself if there is no parent.
func issue(t testing.TB, template, parent *x509.Certificate, signer ed25519.PrivateKey) (*x509.Certificate, ed25519.PrivateKey) {
	t.Helper()
	public, key, err := ed25519.GenerateKey(nil)
	must(t, err)
	if parent == nil {
		parent, signer = template, key
	}
	template.NotBefore, template.NotAfter, template.BasicConstraintsValid = time.Now().Add(-time.Hour), time.Now().Add(24*time.Hour), true
	der, err := x509.CreateCertificate(rand.Reader, template, parent, public, signer)
	must(t, err)
	cert, err := x509.ParseCertificate(der)
	must(t, err)
	return cert, key
}
