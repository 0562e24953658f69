package uplink

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/http"

	"github.com/qmesh/qmesh/protocol/link"
	"github.com/qmesh/qmesh/protocol/oauth"
	"github.com/qmesh/qmesh/sidecar/internal/dial"
	"github.com/qmesh/qmesh/sidecar/internal/identity"
)

// enrol carries one application for the first certificate: over a link if there is a token, and else over HTTPS.
func (u *Uplink) enrol(ctx context.Context) error {
	application, err := u.config.Identity.Apply()
	if err != nil {
		return err
	}
	config, err := application.TLS()
	if err != nil {
		return err
	}
	carry := u.enrolByCode
	if application.HasToken() {
		carry = u.enrolByToken
	}
	if err := carry(ctx, application, config); err != nil {
		return err
	}
	u.change(func() { u.fault = linkFault{} })
	return nil
}

func (u *Uplink) enrolByToken(ctx context.Context, application *identity.Application, config *tls.Config) error {
	s, err := u.open(ctx, u.identity(), config, dial.Search{})
	if err == nil {
		defer s.conn.Close(link.ReasonDone, "provisioned")
		err = application.ByToken(ctx, &s.contact)
	}
	if alert, alerted := errors.AsType[*dial.AlertError](err); alerted {
		return application.Rebuffed(alert.Root)
	}
	if link.IsCertificateRefusal(err) {
		return application.Rebuffed(nil)
	}
	return err
}

func (u *Uplink) enrolByCode(ctx context.Context, application *identity.Application, config *tls.Config) error {
	broker, scout := application.Broker(), dial.NewScout(u.config.Dial) // net/http may dial on after the dialer has other work
	transport := &http.Transport{
		DialTLSContext:    func(ctx context.Context, _, _ string) (net.Conn, error) { return scout.DialTLS(ctx, broker, config) },
		DisableKeepAlives: true,
	}
	err := application.ByCode(ctx, transport, func(trouble error) {
		u.change(func() { u.fault = linkFault{cause: explain(trouble)} })
	})
	if stranger, met := errors.AsType[*dial.StrangerError](err); met {
		return fmt.Errorf("%s is no broker, or is a proxy before one: %w", broker, stranger)
	}
	if err != nil && !dial.IsRefusal(err) && !oauth.IsRefusal(err) {
		return fmt.Errorf("cannot reach the broker at %s over TCP, which enrolling by a code needs: %w", broker, err)
	}
	return err
}
