package access_test

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"encoding/base32"
	"encoding/pem"
	"math/big"
	"strings"
	"time"

	"golang.org/x/crypto/blake2b"
)

// must is for steps that no input of a test can fail.
func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func newKey() *ecdsa.PrivateKey { return must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader)) }

func digest(data []byte) []byte {
	hash := must(blake2b.New(16, nil))
	hash.Write(data)
	return hash.Sum(nil)
}

// fingerprintText is bech32 with the prefix qc.
func fingerprintText(sum []byte) string {
	const alphabet = "qpzry9x8gf2tvdw0s3jn54khce6mua7l"
	text := base32.NewEncoding(alphabet).WithPadding(base32.NoPadding).EncodeToString(sum)
	values := []int{'q' >> 5, 'c' >> 5, 0, 'q' & 31, 'c' & 31}
	for _, letter := range text + "qqqqqq" {
		values = append(values, strings.IndexRune(alphabet, letter))
	}
	check := 1
	for _, value := range values {
		top := check >> 25
		check = (check&0x1ffffff)<<5 ^ value
		for i, generator := range []int{0x3b6a57b2, 0x26508e6d, 0x1ea119fa, 0x3d4233dd, 0x2a1462b3} {
			check ^= generator * (top >> i & 1)
		}
	}
	out := []byte("qc1" + text)
	for shift := 25; shift >= 0; shift -= 5 {
		out = append(out, alphabet[(check^1)>>shift&31])
	}
	return string(out)
}

type authority struct {
	cert *x509.Certificate
	key  *ecdsa.PrivateKey
}

func newAuthority(name string, key *ecdsa.PrivateKey) authority {
	template := &x509.Certificate{
		SerialNumber: big.NewInt(1), Subject: pkix.Name{CommonName: name}, IsCA: true, BasicConstraintsValid: true,
		KeyUsage: x509.KeyUsageCertSign, NotBefore: time.Now().Add(-2 * time.Hour), NotAfter: time.Now().AddDate(1, 0, 0),
	}
	return authority{must(x509.ParseCertificate(must(x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)))), key}
}

func tokenAuthority(token string) authority {
	scalar := sha256.Sum256([]byte(token))
	return newAuthority("qconn Provisioning CA", must(ecdsa.ParseRawPrivateKey(elliptic.P256(), scalar[:])))
}

// issue makes a client certificate for an hour.
func (a authority) issue(template x509.Certificate) []tls.Certificate {
	key := newKey()
	template.NotBefore, template.NotAfter = time.Now().Add(-time.Minute), time.Now().Add(time.Hour)
	template.ExtKeyUsage = []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth}
	der := must(x509.CreateCertificate(rand.Reader, &template, a.cert, key.Public(), a.key))
	return []tls.Certificate{{Certificate: [][]byte{der}, PrivateKey: key}}
}

func provisioningTLS(token string) *tls.Config {
	ca, roots := tokenAuthority(token), x509.NewCertPool()
	roots.AddCert(ca.cert)
	return &tls.Config{
		RootCAs: roots, ServerName: "provision-" + fingerprintText(digest([]byte("qconn-provision-sni:"+token))),
		Certificates: ca.issue(x509.Certificate{
			Subject:         pkix.Name{CommonName: "provision"},
			ExtraExtensions: []pkix.Extension{{Id: asn1.ObjectIdentifier{1, 3, 6, 1, 4, 1, 99999, 1}, Value: asn1.NullBytes}},
		}),
	}
}

// identity is what a client keeps after provisioning.
type identity struct {
	key        *ecdsa.PrivateKey
	cert, root *x509.Certificate
}

func (id identity) fingerprint() string { return fingerprintText(digest(id.cert.Raw)) }

func (id identity) tls() *tls.Config {
	roots := x509.NewCertPool()
	roots.AddCert(id.root)
	return &tls.Config{RootCAs: roots, Certificates: []tls.Certificate{{Certificate: [][]byte{id.cert.Raw}, PrivateKey: id.key}}}
}

func csrFor(name string) x509.CertificateRequest {
	return x509.CertificateRequest{Subject: pkix.Name{CommonName: name}, DNSNames: []string{name}}
}

func signCSR(template x509.CertificateRequest, key *ecdsa.PrivateKey) []byte {
	return pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE REQUEST", Bytes: must(x509.CreateCertificateRequest(rand.Reader, &template, key))})
}

func parseCertificate(text []byte) *x509.Certificate {
	block, _ := pem.Decode(text)
	return must(x509.ParseCertificate(block.Bytes))
}
