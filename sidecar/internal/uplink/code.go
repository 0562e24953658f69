package uplink

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/base64"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"sync/atomic"
	"time"

	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/link"
	"github.com/qmesh/qmesh/protocol/oauth"
	"github.com/qmesh/qmesh/protocol/pki"
)

// maxCodes is how many may expire before a machine that nobody looks at stops asking.
const maxCodes = 6

// errCodeEnded stops the enrolment until the next "qmesh up".
var errCodeEnded = errors.New("to try again, run: qmesh up")

// applicant is one attempt to enrol by a code. It trusts the first root that the broker's chain verifies to, and no
// other afterwards; the operator's comparing of the pin is what vouches for that.
type applicant struct {
	uplink *Uplink
	broker string
	pin    string
	dialer dialer // of its own, since net/http may dial on after maintain has given up
	root   atomic.Pointer[x509.Certificate]
}

func (a *applicant) verify(state tls.ConnectionState) error {
	root, err := pki.ShownRoot(state.PeerCertificates, time.Time{}) // the clock here may be wrong
	if err != nil {
		return strangerShowing(state.PeerCertificates[0])
	}
	if a.pin != "" && pki.Pin(root) != a.pin {
		return errWrongPin
	}
	a.root.CompareAndSwap(nil, root) // the first one stays
	if !a.root.Load().Equal(root) {
		return errWrongPin
	}
	return nil
}

func (a *applicant) dial(ctx context.Context, _, _ string) (net.Conn, error) {
	addresses, failure := a.dialer.resolver.lookUp(ctx, a.broker, lastGood{})
	for _, address := range addresses {
		conn, err := a.dialAt(ctx, address)
		if err == nil {
			return conn, nil
		}
		failure = telling(failure, err)
	}
	return nil, failure
}

func (a *applicant) dialAt(ctx context.Context, address netip.AddrPort) (net.Conn, error) {
	patience, cancel := context.WithTimeout(ctx, link.HandshakeTimeout)
	defer cancel()
	socket, err := a.dialer.dialTCP(patience, "tcp", address.String())
	if err != nil {
		return nil, err
	}
	host, _, _ := net.SplitHostPort(a.broker)
	config := clientTLS(a.verify, func() (*tls.Certificate, error) { return new(tls.Certificate), nil })
	config.ServerName, config.NextProtos = host, []string{oauth.ALPNEnrol, "http/1.1"}
	conn := tls.Client(socket, config)
	patience, cancel = context.WithTimeout(ctx, 2*link.HandshakeTimeout)
	defer cancel()
	if err := conn.HandshakeContext(patience); err != nil {
		_ = socket.Close()
		return nil, a.dialer.inquest(host, address).overTCP(ctx, err)
	}
	return conn, nil
}

// enrolByCode shows codes until an operator decides on one.
func (u *Uplink) enrolByCode(ctx context.Context, id *identity, settings Enrolment) error {
	a := &applicant{uplink: u, broker: settings.Brokers[0], pin: settings.Pin, dialer: newDialer(u.config)}
	client := oauth.Client{URL: "https://" + a.broker, Transport: &http.Transport{DialTLSContext: a.dial, DisableKeepAlives: true}}
	defer u.change(func() { u.code = nil })
	var err error
	for range maxCodes {
		if err = a.apply(ctx, client, id); !errors.Is(err, oauth.Expired) {
			break
		}
	}
	switch stranger, met := errors.AsType[*strangerError](err); {
	case met:
		return fmt.Errorf("%s is no broker, or is a proxy before one: %w", a.broker, stranger)
	case errors.Is(err, oauth.Expired):
		err = fmt.Errorf("no operator has approved a code in time; %w %s", errCodeEnded, a.broker)
	case errors.Is(err, oauth.Denied):
		err = fmt.Errorf("%w; %w %s", err, errCodeEnded, a.broker)
	case err != nil && !isRefusal(err) && !oauth.IsRefusal(err):
		return fmt.Errorf("cannot reach the broker at %s over TCP, which enrolling by a code needs: %w", a.broker, err)
	default:
		return err
	}
	return errors.Join(err, u.save(func(r *record) { r.Up = nil }))
}

func (a *applicant) apply(ctx context.Context, client oauth.Client, id *identity) error {
	u := a.uplink
	public, err := x509.MarshalPKIXPublicKey(&id.key.PublicKey)
	if err != nil {
		return err
	}
	csr, err := pki.NewCSR(u.firstName(id), id.key)
	if err != nil {
		return err
	}
	device, err := oauth.Post[oauth.Device](ctx, client, oauth.PathDevice, url.Values{
		"scope": {oauth.ScopeMachine}, "name": {u.firstName(id)}, "public_key": {base64.StdEncoding.EncodeToString(public)},
		"platform": {platform()}, "model": {model()}, "version": {u.config.Version},
	})
	if err != nil {
		return err
	}
	roots := pki.Roots{a.root.Load()}
	u.change(func() {
		u.faults, u.code = faults{}, &localapi.EnrolmentCode{
			UserCode: device.UserCode, VerificationURI: device.VerificationURI, VerificationURIComplete: device.VerificationURIComplete,
			Pin: pki.Pin(roots[0]), ExpiresAt: time.Now().Add(time.Duration(device.ExpiresIn) * time.Second).UTC().Truncate(time.Second),
		}
	})
	token, err := client.Await(ctx, device, func(trouble error) {
		u.change(func() {
			u.faults.link = ""
			if trouble != nil {
				u.faults.link = explain(trouble)
			}
		})
	})
	if err != nil {
		return err
	}
	issued, err := oauth.Post[oauth.Registered](ctx, client, oauth.PathRegister, url.Values{"registration_code": {token.AccessToken}, "csr": {string(csr)}})
	if err != nil {
		return err
	}
	return u.accept(protocol.ProvisionReply{Certificate: []byte(issued.Certificate), Roots: pki.EncodeCertificates(roots...)}, a.pin, time.Time{})
}
