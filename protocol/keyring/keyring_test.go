package keyring_test

import (
	"bytes"
	"crypto/ecdsa"
	"crypto/ed25519"
	"errors"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/keyring"
	"github.com/qmesh/qmesh/protocol/pki"
)

const sales = keyring.Logs + "sales"

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func flipped(data []byte, at int) []byte {
	data = bytes.Clone(data)
	data[at] ^= 1
	return data
}

func TestAScopeIsALogOrASecretWithASoundName(t *testing.T) {
	t.Parallel()
	for scope, sound := range map[keyring.Scope]bool{
		"log/a": true, "secret/a.b": true, "": false, "log/": false, "secret": false, "log/a/0": false, "logs/a": false, "secret/\x00": false,
	} {
		if err := scope.Check(); (err == nil) != sound {
			t.Errorf("%q: got %v", scope, err)
		}
	}
}

func TestAWrapIsBoundToItsScopeKeyAndRecipient(t *testing.T) {
	t.Parallel()
	key, reader := keyring.NewDataKey(), keyring.NewPrivate()
	id, wrap := key.ID(sales), must(key.Wrap(sales, "a", reader.Public().Receive))
	if must(reader.Unwrap(sales, id, "a", wrap)) != key || len(wrap) != keyring.WrapSize {
		t.Fatalf("the wrap of %d bytes holds another key", len(wrap))
	}
	refused := func(_ keyring.DataKey, err error) bool { return errors.Is(err, keyring.ErrBadWrap) }
	for name, holds := range map[string]bool{
		"scope":       refused(reader.Unwrap("secret/sales", id, "a", wrap)),
		"scope's key": refused(reader.Unwrap("log/other", key.ID("log/other"), "a", wrap)),
		"key ID":      refused(reader.Unwrap(sales, keyring.NewDataKey().ID(sales), "a", wrap)),
		"recipient":   refused(reader.Unwrap(sales, id, "b", wrap)),
		"private key": refused(keyring.NewPrivate().Unwrap(sales, id, "a", wrap)),
	} {
		if !holds {
			t.Errorf("it opens with another %s", name)
		}
	}
	for i := range wrap {
		if !refused(reader.Unwrap(sales, id, "a", flipped(wrap, i))) || !refused(reader.Unwrap(sales, id, "a", wrap[:i])) {
			t.Errorf("it opens though altered or cut at %d", i)
		}
	}
}

func newCA(at time.Time) *pki.Authority {
	cert, key, err := pki.GenerateAuthority(at)
	return must(pki.LoadAuthority(cert, must(key, err)))
}

func TestACardOutlivesItsCertificateAndNothingElsePasses(t *testing.T) {
	t.Parallel()
	then := time.Now().Add(-1000 * time.Hour)
	ca, key, private := newCA(then), must(pki.NewKey()), keyring.NewPrivate()
	id := pki.NewID(16)
	issue := func(ca *pki.Authority, id string, key *ecdsa.PrivateKey) []byte {
		return must(ca.IssueMachine(pki.Identity{ID: id, Name: "shop", Counter: 1, TokenID: pki.NewID(8)}, &key.PublicKey, then, time.Hour)).Raw
	}
	card := must(private.Card(issue(ca, id, key), key))
	if member := must(card.Verify(ca.Roots())); member.ID != id || member.Name != "shop" {
		t.Fatalf("it is %s, %s", member.ID, member.Name)
	}
	next, other := must(pki.NewKey()), keyring.NewPrivate().Public()
	if must(private.Card(issue(ca, id, next), next)).Fingerprint() != card.Fingerprint() || other.Fingerprint() == card.Fingerprint() {
		t.Error("the fingerprint does not name the keys alone")
	}
	for name, alter := range map[string]func(*keyring.Card){
		"key for receiving": func(c *keyring.Card) { c.Receive = other.Receive },
		"key for signing":   func(c *keyring.Card) { c.Sign = other.Sign },
		"machine":           func(c *keyring.Card) { c.Certificate = issue(ca, pki.NewID(16), key) },
		"signer":            func(c *keyring.Card) { *c = must(private.Card(c.Certificate, next)) },
		"CA":                func(c *keyring.Card) { *c = must(private.Card(issue(newCA(then), id, key), key)) },
		"form":              func(c *keyring.Card) { *c = keyring.Card{} },
	} {
		altered := card
		alter(&altered)
		if _, err := altered.Verify(ca.Roots()); err == nil {
			t.Errorf("it passes with another %s", name)
		}
	}
	if _, err := keyring.NewDataKey().Wrap(sales, id, make([]byte, 32)); err == nil {
		t.Error("a key is wrapped for a point of low order")
	}
}

var (
	private = keyring.Private{Sign: [32]byte{1}}
	author  = keyring.Member{ID: "a", Card: private.Public()}
	dataKey = keyring.DataKey{2}
)

func seal(item keyring.Item, payload string) keyring.Signed {
	item.Scope, item.Author = sales, author.ID
	return item.Seal(keyring.Content{Doc: "till", Payload: []byte(payload)}, dataKey, private.Signer())
}

func verify(s keyring.Signed, scope keyring.Scope, author keyring.Member) error {
	item, err := s.Item()
	if err != nil {
		return err
	}
	return s.Verify(item, scope, author)
}

func TestAnItemIsBoundToItsAuthorAndScope(t *testing.T) {
	t.Parallel()
	signed := seal(keyring.Item{Deps: []keyring.Hash{{1}}, Version: 3}, "two coffees")
	item := must(signed.Item())
	if verify(signed, sales, author) != nil || string(must(item.Open(dataKey)).Payload) != "two coffees" ||
		bytes.Contains(signed.Body, []byte("coffees")) || bytes.Contains(signed.Body, []byte("till")) {
		t.Fatal("it does not verify, does not open, or shows its content")
	}
	forged := []keyring.Signed{{Body: signed.Body}, {Body: signed.Body, Signature: flipped(signed.Signature, 0)}}
	for i := range signed.Body {
		forged = append(forged, keyring.Signed{Body: flipped(signed.Body, i), Signature: signed.Signature})
	}
	for i, s := range forged {
		if !errors.Is(verify(s, sales, author), protocol.InvalidRequest) || s.Hash() == signed.Hash() {
			t.Errorf("forgery %d passes, or has the same hash", i)
		}
	}
	for _, other := range []keyring.Member{{}, {ID: "a"}, {ID: "b", Card: author.Card}, {ID: "a", Card: keyring.NewPrivate().Public()}} {
		if verify(signed, sales, other) == nil {
			t.Errorf("it passes as by %+v", other)
		}
	}
	if verify(signed, "log/other", author) == nil {
		t.Error("it passes in another log")
	}
	for _, moved := range []keyring.Item{{Scope: sales, Author: "b"}, {Scope: "log/other", Author: "a"}} {
		moved.Ciphertext = item.Ciphertext
		if _, err := moved.Open(dataKey); err == nil {
			t.Errorf("the ciphertext opens as by %s in %s", moved.Author, moved.Scope)
		}
	}
}

func TestTheLargestItemPassesAndNoLargerOne(t *testing.T) {
	t.Parallel()
	deps := slices.Repeat([]keyring.Hash{{1}}, protocol.MaxDeps)
	for want, signed := range map[error]keyring.Signed{
		nil:                     seal(keyring.Item{Deps: deps}, strings.Repeat("x", protocol.MaxPayload)),
		protocol.TooLarge:       seal(keyring.Item{}, strings.Repeat("x", keyring.MaxItemSize)),
		protocol.InvalidRequest: seal(keyring.Item{Deps: append(deps, keyring.Hash{})}, ""),
	} {
		if _, err := signed.Item(); !errors.Is(err, want) {
			t.Errorf("got %v, want %v", err, want)
		}
	}
}

func TestAReceiptIsBoundToAllThatItSays(t *testing.T) {
	t.Parallel()
	broker, hash := keyring.NewPrivate(), keyring.Hash{1}
	key, good := ed25519.PublicKey(broker.Public().Sign), keyring.NewReceipt(broker.Signer(), hash, 2, "a")
	if err := good.Verify(key, hash); err != nil {
		t.Fatal(err)
	}
	for name, err := range map[string]error{
		"another item":       good.Verify(key, keyring.Hash{2}),
		"another broker":     good.Verify(author.Card.Sign, hash),
		"no broker":          good.Verify(nil, hash),
		"another generation": (&keyring.Receipt{Generation: 3, Creator: "a", Signature: good.Signature}).Verify(key, hash),
		"another creator":    (&keyring.Receipt{Generation: 2, Creator: "b", Signature: good.Signature}).Verify(key, hash),
		"no receipt":         (*keyring.Receipt)(nil).Verify(key, hash),
	} {
		if !errors.Is(err, protocol.InvalidRequest) {
			t.Errorf("%s: got %v", name, err)
		}
	}
}

func FuzzOnlyWhatTheAuthorSealedVerifies(f *testing.F) {
	signed := seal(keyring.Item{Deps: []keyring.Hash{{1}}}, "sealed")
	f.Add(signed.Body, signed.Signature)
	f.Add([]byte{0xa0}, []byte{})
	f.Fuzz(func(t *testing.T, body, signature []byte) {
		s := keyring.Signed{Body: body, Signature: signature}
		item, _ := s.Item()
		if content, _ := item.Open(dataKey); verify(s, sales, author) == nil && string(content.Payload) != "sealed" {
			t.Fatalf("%x verifies", body)
		}
	})
}
