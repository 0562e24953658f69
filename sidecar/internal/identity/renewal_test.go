package identity

import (
	"context"
	"crypto/x509"
	"errors"
	"reflect"
	"testing"
	"testing/synctest"
	"time"

	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/pki"
)

func TestRenewalIsDueByTheBrokersClock(t *testing.T) {
	t.Parallel()
	for _, skew := range []time.Duration{0, day, -day, 400 * day, -400 * day} {
		h, m := newHub(t, skew), newMachine(t, withToken)
		must(t, m.enrol(h))
		upkeep := m.Upkeep()
		dueIn := func(what string, least, most time.Duration) {
			t.Helper()
			if wait := upkeep.UntilRenewal(h.contact(m)); wait < least-time.Minute || wait > most+time.Minute {
				t.Errorf("with a skew of %v, %s is due in %v", skew, what, wait)
			}
		}
		dueIn("a new certificate", 20*day, 21*day)
		h.skew += 22 * day
		dueIn("an old one", -2*day, -day)
		h.standing.State = protocol.StatePending
		dueIn("a pending machine's", 8*day, 8*day)
		h.standing.State = protocol.StateConnected
		must(t, upkeep.Renew(t.Context(), h.contact(m), succeed))
		dueIn("the renewed one", 20*day, 21*day)
	}
}

func TestACrashAtAnyPointOfARenewalLeavesAPairThatRenews(t *testing.T) {
	t.Parallel()
	h, m := enrolled(t)
	before := m.Current()
	keys, _ := before.Keyring()
	crashed := map[string]*machine{}
	h.meddle = func() error { crashed["issued"] = m.afterCrash(); return nil }
	must(t, m.Upkeep().Renew(t.Context(), h.contact(m), func() error { crashed["stored"] = m.afterCrash(); return nil }))
	h.meddle = succeed
	equal(t, "the key is the old one", m.Current().key.Equal(before.key), false)
	for point, want := range map[string]*Snapshot{"issued": before, "stored": m.Current()} {
		after := crashed[point]
		leaf, err := handshake(t, after.Current().TLS(time.Now), h.certificate())
		must(t, err)
		equal(t, point+": it proves the expected certificate", leaf.Equal(want.Leaf), true)
		must(t, after.renew(h))
		kept, _ := after.Current().Keyring()
		equal(t, point+": its keys for logs are the same", reflect.DeepEqual(kept, keys), true)
	}
}

func TestABadRenewalChangesNothing(t *testing.T) {
	t.Parallel()
	for words, spoil := range map[string]func(*hub, *Contact){
		"for another machine": func(h *hub, _ *Contact) { h.machine.ID = pki.NewID(16) },
		"a bad certificate":   func(h *hub, _ *Contact) { h.ca = newCA(t, h.now()) },
		"not for this machine's key": func(_ *hub, c *Contact) {
			c.Carry = func(context.Context, string, []byte) ([]byte, error) {
				return protocol.Marshal(protocol.RenewReply{Certificate: pki.EncodeCertificates(c.Shown.Leaf)}), nil
			}
		},
		"malformed": func(_ *hub, c *Contact) {
			c.Carry = func(context.Context, string, []byte) ([]byte, error) { return []byte("no"), nil }
		},
		"the reply was lost": func(h *hub, _ *Contact) { h.meddle = func() error { return errors.New("the reply was lost") } },
	} {
		h, m := enrolled(t)
		contact := h.contact(m)
		spoil(h, contact)
		says(t, m.Upkeep().Renew(t.Context(), contact, func() error { return errors.New("it is shown") }), words)
		says(t, m.Current().RenewalFault, words)
		equal(t, words+": the credentials", m.Current().Credentials, contact.Shown)
		equal(t, words+": those on the disk are the same", m.afterCrash().Current().Leaf.Equal(contact.Shown.Leaf), true)
	}
}

func TestACertificateThatCouldNotBeShownIsNotAskedForAgain(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		h, m := enrolled(t)
		upkeep, contact, unreachable := m.Upkeep(), h.contact(m), errors.New("no second link")
		var pause time.Duration
		for range 12 {
			fails(t, upkeep.Renew(t.Context(), contact, func() error { return unreachable }), unreachable)
			if pause = upkeep.UntilRenewal(contact); pause <= 0 || pause > retryCap {
				t.Fatalf("a pause of %v", pause)
			}
			time.Sleep(pause)
		}
		equal(t, "the pause has grown", pause > retryCap/2, true)
		must(t, upkeep.Renew(t.Context(), contact, succeed))
		equal(t, "the certificate's number", m.Current().Machine.Counter, 2)
		fails(t, m.Current().RenewalFault, nil)
	})
}

func TestARenewalWaitsForAFailingDiskAndNoLonger(t *testing.T) {
	t.Parallel()
	h, m := enrolled(t)
	h.skew = 25 * day
	upkeep, contact := m.Upkeep(), h.contact(m)
	var mend func()
	h.meddle = func() error { mend = m.breakDisk(); return nil }
	for range 8 {
		says(t, upkeep.Renew(t.Context(), contact, succeed), "cannot write to")
	}
	equal(t, "the certificates issued, of which only the first found the disk sound", h.machine.Counter, 2)
	equal(t, "the credentials", m.Current().Credentials, contact.Shown)
	equal(t, "the next attempt waits", upkeep.UntilRenewal(contact) > 0, true)

	mend()
	h.meddle = succeed
	equal(t, "the next attempt waits", upkeep.UntilRenewal(contact) > 0, false)
	must(t, upkeep.Renew(t.Context(), contact, succeed))
	equal(t, "the stored certificate's number", m.afterCrash().Current().Machine.Counter, 3)
}

func TestARenamedMachineAnswersToBothNamesForAWhile(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		h, m := enrolled(t)
		h.standing.NextName = "till"
		equal(t, "a renewal is due", m.Upkeep().UntilRenewal(h.contact(m)) <= 0, true)
		equal(t, "it is renaming", m.Current().Renaming(h.contact(m)), true)
		must(t, m.renew(h))
		h.standing.Name, h.standing.NextName = "till", ""
		contact := h.contact(m)
		for _, name := range []string{"shop", "till"} {
			equal(t, "the name that it seals under", m.Current().Self(contact, name).Certificate.Leaf.Subject.CommonName, name)
		}
		keys, _ := m.afterCrash().Current().Keyring()
		card, err := x509.ParseCertificate(keys.Card.Certificate)
		must(t, err)
		equal(t, "the name on its card", card.Subject.CommonName, "till")
		equal(t, "the first certificate with that name", keys.Renamed, 2)
		equal(t, "it is renaming", m.Current().Renaming(contact), true)
		time.Sleep(renameWake)
		equal(t, "it is renaming later", m.Current().Renaming(contact), false)

		must(t, m.Reset())
		equal(t, "who it is on an old link after a reset", m.Current().Self(contact, "till").ID, h.machine.ID)
	})
}
