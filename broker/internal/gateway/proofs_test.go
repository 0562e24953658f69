package gateway

import (
	"crypto/x509"
	"testing"

	"github.com/qmesh/qmesh/protocol/pki"
)

func TestAProofIsGoodOnceAndOnlyForItsOwnHandshake(t *testing.T) {
	t.Parallel()
	var p proofs
	leaf := &x509.Certificate{Raw: []byte("the same bytes")}
	p.put(credential{machine: pki.Identity{ID: "till"}, leaf: leaf})
	p.put(credential{tokenID: "token"})
	p.put(credential{broker: true})

	for range 20 * len(p.slots) { // so that some share its slot
		if who, ok := p.take([]*x509.Certificate{new(*leaf), leaf}); ok {
			t.Fatalf("another handshake passed as %+v", who)
		}
	}
	if _, ok := p.take(nil); ok {
		t.Fatal("a link with no certificate passed")
	}
	if who, ok := p.take([]*x509.Certificate{leaf}); !ok || who.machine.ID != "till" {
		t.Fatalf("its own link got %+v", who)
	}
	if _, ok := p.take([]*x509.Certificate{leaf}); ok {
		t.Fatal("it was good twice")
	}
}
