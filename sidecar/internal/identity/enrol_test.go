package identity

import (
	"slices"
	"testing"

	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/pki"
)

func TestAMachineGoesThroughItsPhases(t *testing.T) {
	t.Parallel()
	h, m := newHub(t, 0), newMachine(t, Enrolment{})
	equal(t, "with no broker", m.Current().Phase(), Idle)
	for _, step := range []struct {
		name string
		take func()
		want Phase
	}{
		{"a broker and no token", func() { m.Configure(Enrolment{Brokers: withToken.Brokers}) }, Idle},
		{"a token", func() { m.Configure(withToken) }, Enrolling},
		{"the enrolment", func() { must(t, m.enrol(h)) }, Enrolled},
		{"a renewal", func() { must(t, m.renew(h)) }, Enrolled},
		{"the revocation", m.Revoke, Revoked},
		{"a reset", func() { must(t, m.Reset()) }, Enrolling},
	} {
		changes := m.changes
		step.take()
		equal(t, "after "+step.name, m.Current().Phase(), step.want)
		equal(t, "after "+step.name+" and a crash", m.afterCrash().Current().Phase(), step.want)
		equal(t, step.name+" is announced", m.changes > changes, true)
	}
	_, hasKeys := m.Current().Keyring()
	equal(t, "a key outlives the reset", hasKeys || m.Current().key != nil, false)
}

func TestAnEnrolmentThatIsCutShortComesBackWithTheSameKey(t *testing.T) {
	t.Parallel()
	h, first := newHub(t, 0), newMachine(t, withToken)
	var second *machine
	h.meddle = func() error { second = first.afterCrash(); return nil }
	must(t, first.enrol(h))
	h.meddle = succeed
	equal(t, "the phase after the crash", second.Current().Phase(), Enrolling)
	must(t, second.enrol(h))
	equal(t, "the key is the same", second.Current().key.Equal(first.Current().key), true)
}

func TestNothingIsAskedForAKeyThatCannotBeStored(t *testing.T) {
	t.Parallel()
	h, m := newHub(t, 0), newMachine(t, withToken)
	mend := m.breakDisk()
	says(t, m.enrol(h), "cannot write to")
	equal(t, "messages", len(h.asked), 0)
	mend()
	must(t, m.enrol(h))
}

func TestOnlyThePinnedRootEnrols(t *testing.T) {
	t.Parallel()
	h, other := newHub(t, 0), newHub(t, 0)
	m := newMachine(t, Enrolment{Brokers: withToken.Brokers, Token: testToken, Pin: h.pin()})
	fails(t, m.enrol(other), ErrWrongPin)

	application, err := m.Apply()
	must(t, err)
	csr, err := pki.NewCSR("shop", application.key)
	must(t, err)
	bothRoots := slices.Concat(other.ca.Roots(), h.ca.Roots())
	fails(t, application.accept(other.issue(csr), bothRoots, h.now()), ErrWrongPin)
	fails(t, application.Rebuffed(other.ca.Roots()[0]), ErrWrongPin)
	fails(t, application.Rebuffed(h.ca.Roots()[0]), ErrWrongToken)
	fails(t, application.Rebuffed(nil), ErrWrongToken)
	equal(t, "the phase", m.Current().Phase(), Enrolling)

	must(t, application.accept(h.issue(csr), bothRoots, h.now()))
	equal(t, "the roots kept", len(m.Current().Roots), 1)
}

func TestARevocationBeforeEnrolmentCountsForNothing(t *testing.T) {
	t.Parallel()
	m := newMachine(t, withToken)
	m.Revoke()
	equal(t, "the phase", m.Current().Phase(), Enrolling)
}

func TestARevocationHoldsOnAFailingDiskAndAResetDoesNot(t *testing.T) {
	t.Parallel()
	_, m := enrolled(t)
	before := m.Current()
	m.breakDisk()
	m.Revoke()
	says(t, m.Reset(), "cannot write to")
	equal(t, "the phase", m.Current().Phase(), Revoked)
	equal(t, "that of an earlier snapshot", before.Phase(), Enrolled)
}

func TestUpOutranksTheConfigUntilItsBrokersChange(t *testing.T) {
	t.Parallel()
	h, m := newHub(t, 0), newMachine(t, Enrolment{Brokers: []string{"first:1"}})
	join, err := m.Current().CheckUp(localapi.Up{Join: "second:2", ProvisionToken: testToken, Name: "till"})
	must(t, err)
	must(t, m.Join(join))
	m, h.standing.Name, h.machine.Name = m.afterCrash(), "till", "till"
	equal(t, "the broker", m.Current().Enrolment().Brokers[0], "second:2")
	must(t, m.enrol(h))
	equal(t, "the token that is kept", m.Current().Enrolment().Token, "")

	_, err = m.Current().CheckUp(localapi.Up{Join: "second:2", Name: "other"})
	says(t, err, "cannot rename itself")
	_, err = m.Current().CheckUp(localapi.Up{Join: "second:2", CAPin: newHub(t, 0).pin()})
	says(t, err, "another CA")
	m.Configure(Enrolment{Brokers: []string{"third:3"}})
	equal(t, "the broker", m.Current().Enrolment().Brokers[0], "third:3")
}

func TestAnAuthTokenIsSentUntilItIsAnswered(t *testing.T) {
	t.Parallel()
	for _, answer := range []error{nil, protocol.InvalidToken} {
		h, m := enrolled(t)
		m.Configure(Enrolment{Brokers: withToken.Brokers, AuthToken: pki.NewAuthToken()})
		redeem := func(what string, upkeep *Upkeep, want bool) {
			sent, _ := upkeep.RedeemAuthToken(t.Context(), h.contact(m))
			equal(t, "it is sent "+what, sent, want)
		}
		upkeep := m.Upkeep()
		h.refusal = protocol.OutcomeUnknown
		redeem("at first", upkeep, true)
		redeem("again before an outage", upkeep, false)
		h.refusal = answer
		redeem("after an outage", m.Upkeep(), true)
		fails(t, m.Current().AuthTokenFault, answer)
		must(t, m.Reset())
		must(t, m.enrol(newHub(t, 0)))
		redeem("after an answer, a reset and a crash", m.afterCrash().Upkeep(), false)
	}
}
