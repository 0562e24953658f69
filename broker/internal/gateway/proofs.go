package gateway

import (
	"crypto/x509"
	"hash/maphash"
	"sync/atomic"

	"github.com/qmesh/qmesh/protocol"
)

// proofs carries what a handshake has found out about a machine to its link, which saves checking the CA's signature twice.
// A proof is good once, and only for the very certificate that the handshake parsed. Another may push it out, and the link
// then checks for itself. It says who the machine is, and nothing about its standing.
type proofs struct {
	slots [protocol.MaxHandshakes]atomic.Pointer[credential]
}

var proofSeed = maphash.MakeSeed()

func (p *proofs) slot(leaf *x509.Certificate) *atomic.Pointer[credential] {
	return &p.slots[maphash.Comparable(proofSeed, leaf)%uint64(len(p.slots))]
}

// put ignores a token's credential, since a token can end at any moment, and a broker's.
func (p *proofs) put(who credential) {
	if who.leaf != nil {
		p.slot(who.leaf).Store(&who)
	}
}

func (p *proofs) take(chain []*x509.Certificate) (credential, bool) {
	if len(chain) == 0 {
		return credential{}, false
	}
	slot := p.slot(chain[0])
	if who := slot.Load(); who != nil && who.leaf == chain[0] && slot.CompareAndSwap(who, nil) {
		return *who, true
	}
	return credential{}, false
}
