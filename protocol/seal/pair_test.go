package seal

import (
	"crypto/tls"
	"errors"
	"testing"
	"time"

	"github.com/qmesh/qmesh/protocol/pki"
)

var (
	office   = Peer{ID: "0ff1ce", Name: "office"}
	shop     = Peer{ID: "5409", Name: "shop"}
	printing = Binding{Device: "front", Message: "print", Role: "till", RequestID: "7"}
)

const day = 24 * time.Hour

func newAuthority() *pki.Authority {
	cert, key, err := pki.GenerateAuthority(time.Now())
	return must(pki.LoadAuthority(must(cert, err), key))
}

func issue(ca *pki.Authority, who Peer, life time.Duration) *tls.Certificate {
	key := must(pki.NewKey())
	leaf := must(ca.IssueMachine(pki.Identity{ID: who.ID, Name: who.Name}, &key.PublicKey, time.Now(), life))
	return &tls.Certificate{Certificate: [][]byte{leaf.Raw}, PrivateKey: key, Leaf: leaf}
}

// pair is the office, which calls, and the shop, with the way between them.
type pair struct {
	t              *testing.T
	ca             *pki.Authority
	caller, callee Self
	initiator      Initiator
	responder      *Responder
	flights        int
	// carry, if set, sees each flight before the shop does.
	carry func(message []byte) ([]byte, error)
}

func newPair(t *testing.T) *pair {
	p := &pair{t: t, ca: newAuthority(), responder: new(Responder)}
	p.caller = Self{ID: office.ID, Certificate: issue(p.ca, office, day), Roots: p.ca.Roots(), Now: time.Now()}
	p.callee = Self{ID: shop.ID, Certificate: issue(p.ca, shop, day), Roots: p.ca.Roots(), Now: time.Now()}
	t.Cleanup(p.responder.Close)
	return p
}

func (p *pair) Self() Self { return p.caller }

func (p *pair) Shared(err error) bool { return errors.Is(err, ErrHandshake) }

func (p *pair) Exchange(message []byte) (_ []byte, err error) {
	if p.flights++; p.carry != nil {
		if message, err = p.carry(message); err != nil {
			return nil, err
		}
	}
	return p.responder.Respond(p.callee, office, message)
}

func (p *pair) tryBegin() (*Call, error) {
	return p.initiator.Begin(p.t.Context(), office.ID, shop, printing, p)
}

func (p *pair) begin() *Call {
	p.t.Helper()
	call, err := p.tryBegin()
	if err != nil {
		p.t.Fatal(err)
	}
	return call
}

func (p *pair) receive() *Call { return p.responder.Receive(shop.ID, office, printing) }

// request returns the first segment of a new call.
func (p *pair) request() []byte { return sealed(&p.begin().Request, "job") }

// call returns both ends of a call whose first segment is open.
func (p *pair) call() (out, in *Call) {
	p.t.Helper()
	out, in = p.begin(), p.receive()
	opens(p.t, &in.Request, sealed(&out.Request, "job"), "job")
	return out, in
}

func (p *pair) shook(want int) {
	p.t.Helper()
	if p.flights != 2*want {
		p.t.Fatalf("got %d flights, want those of %d handshakes", p.flights, want)
	}
}

func sealed(c *Cipher, text string) []byte { return c.Seal([]byte(text), 0) }

func opens(t *testing.T, c *Cipher, segment []byte, want string) {
	t.Helper()
	if got, err := c.Open(append([]byte(nil), segment...)); err != nil || string(got) != want {
		t.Fatalf("opened %q with error %v, want %q", got, err, want)
	}
}

func refuses(t *testing.T, c *Cipher, segment []byte, want error) {
	t.Helper()
	if got, err := c.Open(append([]byte(nil), segment...)); !errors.Is(err, want) || got != nil {
		t.Fatalf("opened %q with error %v, want the error %v", got, err, want)
	}
}
