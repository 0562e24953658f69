package identity

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/base64"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"time"

	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol/oauth"
	"github.com/qmesh/qmesh/protocol/pki"
)

// maxCodes is how many may expire before a machine that nobody looks at stops asking.
const maxCodes = 6

// codeTLS trusts the first root that a broker's chain verifies to, and no other afterwards. The operator's comparing of
// the pin is what vouches for that.
func (a *Application) codeTLS() *tls.Config {
	config := clientTLS(func(state tls.ConnectionState) error {
		root, err := pki.ShownRoot(state.PeerCertificates, time.Time{}) // the clock here may be wrong
		if err != nil {
			return stranger(state, pki.ErrNotBroker)
		}
		if !a.fitsPin(root) {
			return ErrWrongPin
		}
		a.root.CompareAndSwap(nil, root)
		if !a.root.Load().Equal(root) {
			return ErrWrongPin
		}
		return nil
	}, func() (*tls.Certificate, error) { return new(tls.Certificate), nil })
	config.NextProtos = []string{oauth.ALPNEnrol, "http/1.1"}
	return config
}

// ByCode shows codes until an operator decides on one, and stores the certificate. The transport must connect with the
// config from TLS. While a code is shown, trouble is told of each fault of the transport, and nil when there is none.
// After a denial, or when nobody has come, the machine stops asking until the next "qmesh up".
func (a *Application) ByCode(ctx context.Context, transport http.RoundTripper, trouble func(error)) (err error) {
	broker := a.Broker()
	client := oauth.Client{URL: "https://" + broker, Transport: transport}
	defer a.keeper.publish(func(s *Snapshot) { s.Code = nil })
	for range maxCodes {
		if err = a.tryCode(ctx, client, trouble); !errors.Is(err, oauth.Expired) {
			break
		}
	}
	switch {
	case errors.Is(err, oauth.Expired):
		err = fmt.Errorf("no operator has approved a code in time; %w %s", errCodeEnded, broker)
	case errors.Is(err, oauth.Denied):
		err = fmt.Errorf("%w; %w %s", err, errCodeEnded, broker)
	default:
		return err
	}
	return errors.Join(err, a.keeper.save(func(r *record) { r.Up = nil }))
}

func (a *Application) tryCode(ctx context.Context, client oauth.Client, trouble func(error)) error {
	public, err := x509.MarshalPKIXPublicKey(&a.key.PublicKey)
	if err != nil {
		return err
	}
	csr, err := pki.NewCSR(a.name, a.key)
	if err != nil {
		return err
	}
	device, err := oauth.Post[oauth.Device](ctx, client, oauth.PathDevice, url.Values{
		"scope": {oauth.ScopeMachine}, "name": {a.name}, "public_key": {base64.StdEncoding.EncodeToString(public)},
		"platform": {platform()}, "model": {model()}, "version": {a.keeper.config.Version},
	})
	if err != nil {
		return err
	}
	root := a.root.Load()
	trouble(nil)
	a.keeper.publish(func(s *Snapshot) {
		s.Code = &localapi.EnrolmentCode{
			UserCode: device.UserCode, VerificationURI: device.VerificationURI, VerificationURIComplete: device.VerificationURIComplete,
			Pin: pki.Pin(root), ExpiresAt: time.Now().Add(time.Duration(device.ExpiresIn) * time.Second).UTC().Truncate(time.Second),
		}
	})
	token, err := client.Await(ctx, device, trouble)
	if err != nil {
		return err
	}
	issued, err := oauth.Post[oauth.Registered](ctx, client, oauth.PathRegister, url.Values{"registration_code": {token.AccessToken}, "csr": {string(csr)}})
	if err != nil {
		return err
	}
	return a.accept([]byte(issued.Certificate), pki.Roots{root}, time.Time{})
}
