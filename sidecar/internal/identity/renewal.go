package identity

import (
	"context"
	"errors"
	"math/rand/v2"
	"time"

	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/pki"
	"github.com/qmesh/qmesh/sidecar/internal/pace"
)

const (
	// expiryMargin covers the error in this side's idea of the broker's clock.
	expiryMargin = 250 * time.Millisecond
	// maxJitter is the part of a certificate's last third over which renewals spread.
	maxJitter = 0.1
	// retryCap is the longest pause between attempts to renew.
	retryCap = 5 * time.Minute
)

// Upkeep is what an enrolled machine does while it is in contact with its broker. It belongs to one goroutine. A new
// one after each outage tries everything at once.
type Upkeep struct {
	keeper *Keeper

	jitter         float64
	retry          pace.Schedule
	awaitsDisk     bool // the last renewal could not be stored
	triedAuthToken string
}

// Upkeep returns one that has tried nothing yet.
func (k *Keeper) Upkeep() *Upkeep { return &Upkeep{keeper: k, jitter: rand.Float64() * maxJitter} }

// UntilRenewal returns the time until Renew is due, which is not positive if it is.
func (u *Upkeep) UntilRenewal(c *Contact) time.Duration {
	if u.awaitsDisk && u.keeper.config.State.Fault() == nil {
		u.retry, u.awaitsDisk = pace.Schedule{}, false
	}
	leaf, standing := u.keeper.Current().Leaf, c.Standing()
	var wait time.Duration
	switch due := pki.RenewalDue(leaf); {
	case !leaf.Equal(c.Shown.Leaf): // renewed, and not yet shown
	case c.Shown.misnamed(standing):
	case standing.State == protocol.StateConnected:
		wait = due.Add(time.Duration(u.jitter * float64(leaf.NotAfter.Sub(due)))).Sub(c.Now())
	default: // a pending machine may renew only once its certificate has run out
		wait = leaf.NotAfter.Add(expiryMargin).Sub(c.Now())
	}
	return max(wait, u.retry.Wait())
}

// SpareTime returns how long other work may take without holding a renewal up.
func (u *Upkeep) SpareTime(c *Contact) time.Duration {
	if c.Standing().State != protocol.StateConnected {
		return pki.RenewalDue(c.Shown.Leaf).Sub(c.Now()) // an approval may come at any moment
	}
	return u.UntilRenewal(c)
}

// Renew gets a new certificate, unless one is stored that the contact has not seen. Then it calls show, which must bring
// up a link with that. If either fails, UntilRenewal has the time of the next attempt.
func (u *Upkeep) Renew(ctx context.Context, c *Contact, show func() error) (err error) {
	k := u.keeper
	if k.Current().Leaf.Equal(c.Shown.Leaf) {
		err = k.replaceCertificate(ctx, c)
	}
	if err == nil {
		err = show()
	}
	fault := err
	switch {
	case err == nil:
		u.retry, u.jitter = pace.Schedule{}, rand.Float64()*maxJitter
	case ctx.Err() != nil:
		fault = nil
	default:
		u.retry.Postpone(retryCap)
		u.awaitsDisk = k.config.State.Fault() != nil
	}
	k.publish(func(s *Snapshot) { s.RenewalFault = fault })
	return err
}

// replaceCertificate stores a new key only together with its certificate. Until that has been shown the old one works,
// so a crash at any point leaves a pair that can renew.
func (k *Keeper) replaceCertificate(ctx context.Context, c *Contact) error {
	// A certificate that cannot be stored would only hide from the broker when the one in use ends.
	if err := k.config.State.Probe(); err != nil {
		return err
	}
	before := k.Current().Credentials
	key, der, err := newKey()
	if err != nil {
		return err
	}
	csr, err := pki.NewCSR(before.Machine.Name, key)
	if err != nil {
		return err
	}
	reply, err := ask[protocol.RenewReply](ctx, c.Carry, protocol.MsgRenew, protocol.Renew{CSR: csr})
	if err != nil {
		return err
	}
	cert, machine, err := issuedCertificate(reply.Certificate, before.Roots, c.Now())
	if err != nil {
		return err
	}
	if machine.ID != before.Machine.ID {
		return errors.New("the broker sent a certificate for another machine")
	}
	if err := k.save(func(r *record) { r.Key, r.Certificate = der, cert.Raw }); err != nil {
		return err
	}
	k.config.Logger.Info("renewed the certificate", "fingerprint", pki.FingerprintOf(cert.Raw).String(), "expires", cert.NotAfter)
	if machine.Name != before.Machine.Name {
		k.noteRename(before, c.Standing())
	}
	return nil
}
