package vault

import (
	"crypto/x509"

	"github.com/qmesh/qmesh/protocol/keyring"
	"github.com/qmesh/qmesh/protocol/pki"
	"github.com/qmesh/qmesh/sidecar/internal/identity"
	"github.com/qmesh/qmesh/sidecar/internal/state"
)

// An author's name is the one in the certificate of its card. A machine that is renamed signs the same keys again, and
// its later changes name that certificate, so a reader knows when to fetch the card anew.

// followRename stores this machine's own card after a rename. If the disk refuses, the next use tries again.
func (h *holdings) followRename(self identity.Keyring) {
	if self.Renamed == h.renamed.Load() {
		return
	}
	err := h.update(func(tx *state.Tx) error {
		if state.Read[keyring.Member](tx, memberPrefix+self.ID).Name != self.Name {
			state.Write(tx, memberPrefix+self.ID, self.Member)
		}
		return nil
	})
	if err == nil {
		h.renamed.Store(self.Renamed)
	}
}

// counterOf returns that of the certificate in a verified card.
func counterOf(member keyring.Member) uint64 {
	cert, err := x509.ParseCertificate(member.Card.Certificate)
	if err != nil {
		return 0
	}
	machine, _ := pki.IdentityOf(cert) // it was verified
	return machine.Counter
}

// succeeds reports whether a card may take the place of a known one: it has the same keys, and a later certificate.
func succeeds(next, known keyring.Member) bool {
	return next.Card.Fingerprint() == known.Card.Fingerprint() && counterOf(next) > counterOf(known)
}
