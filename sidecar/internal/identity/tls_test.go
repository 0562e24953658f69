package identity

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"slices"
	"testing"
	"time"

	"github.com/qmesh/qmesh/protocol/pki"
)

func TestOnlyTheMeshsBrokerIsShownTheCertificate(t *testing.T) {
	t.Parallel()
	h, m := enrolled(t)
	for _, row := range []struct {
		name     string
		server   *tls.Certificate
		skew     time.Duration
		want     error
		stranger bool
	}{
		{"its broker", h.certificate(), 0, nil, false},
		{"its broker, by a clock in 1970", h.certificate(), -time.Since(time.Unix(0, 0)), nil, false},
		{"its broker, by a clock far ahead", h.certificate(), 400 * day, pki.ErrExpired, false},
		{"another mesh's", newHub(t, 0).certificate(), 0, pki.ErrUnknownRoot, true},
		{"a machine of its mesh", m.Current().certificate(), 0, pki.ErrNotBroker, true},
	} {
		leaf, err := handshake(t, m.Current().TLS(func() time.Time { return time.Now().Add(row.skew) }), row.server)
		fails(t, err, row.want)
		_, stranger := errors.AsType[*tls.CertificateVerificationError](err)
		equal(t, row.name+" is a stranger", stranger, row.stranger)
		equal(t, row.name+" has seen the certificate", leaf != nil, row.want == nil)
	}
}

func TestATokenIsProvedAtTheBrokersTimeAndOnlyToOneThatHasIt(t *testing.T) {
	t.Parallel()
	h := newHub(t, -400*day)
	application, err := newMachine(t, withToken).Apply()
	must(t, err)
	config, err := application.TLS()
	must(t, err)
	ca, err := pki.DeriveTokenKey(testToken).CA()
	must(t, err)
	server, err := ca.ServerCertificate(h.now())
	must(t, err)
	leaf, err := handshake(t, config, server)
	must(t, err)
	must(t, ca.VerifyClient(leaf, h.now()))
	_, err = handshake(t, config, h.certificate())
	fails(t, err, pki.ErrNotBroker)
}

func TestRootsAreTakenOnlyIfTheyAcceptTheBrokerThatListsThem(t *testing.T) {
	t.Parallel()
	h, m := enrolled(t)
	next, good := newHub(t, 0), LastGood{Host: "hub:4443", Address: "127.0.0.1:4443"}
	learn := func(from *hub, roots ...*x509.Certificate) *Snapshot {
		must(t, m.Learn(good, pki.EncodeCertificates(roots...), from.certificate().Leaf, time.Now()))
		return m.afterCrash().Current()
	}
	stored := learn(h, next.ca.Roots()...)
	equal(t, "the root after a list that locks the broker out", pki.Pin(stored.Roots[0]), h.pin())
	equal(t, "the address", stored.LastGood(), good)

	both := slices.Concat(next.ca.Roots(), h.ca.Roots())
	equal(t, "the roots during a change of CA", len(learn(h, both...).Roots), 2)
	flushes := m.config.State.Flushes()
	learn(h, both...)
	equal(t, "the writes for no news", m.config.State.Flushes()-flushes, 0)

	h.ca = next.ca
	must(t, m.renew(h))
	keys, _ := learn(next, next.ca.Roots()...).Keyring()
	_, err := keys.Card.Verify(next.ca.Roots())
	must(t, err)
}
