package pki

import (
	"errors"
	"testing"
	"time"
)

func newAuthority(now time.Time) *Authority {
	cert, key, err := GenerateAuthority(now)
	must(0, err)
	return must(LoadAuthority(cert, key))
}

func TestOnlyABrokerOfTheMeshPassesForOne(t *testing.T) {
	t.Parallel()
	now := time.Now()
	ca := newAuthority(now)
	broker := must(ca.IssueBroker([]string{"hub"}, now, time.Hour)).Leaf
	webServer := *broker
	webServer.URIs = nil
	for name, row := range map[string]struct{ got, want error }{
		"a broker":              {ca.Roots().VerifyBroker(broker, now), nil},
		"a slow clock":          {ca.Roots().VerifyBroker(broker, time.Unix(0, 0)), nil},
		"after its end":         {ca.Roots().VerifyBroker(broker, now.Add(2*time.Hour)), ErrExpired},
		"another mesh":          {newAuthority(now).Roots().VerifyBroker(broker, now), ErrUnknownRoot},
		"the CA's other server": {ca.Roots().VerifyBroker(must(ca.issueWithKey(&webServer, now, time.Hour)).Leaf, now), ErrNotBroker},
	} {
		if !errors.Is(row.got, row.want) {
			t.Errorf("%s: got %v, want %v", name, row.got, row.want)
		}
	}
	if _, err := ca.Roots().VerifyMachine(broker, now); err == nil {
		t.Error("a broker passes for a machine")
	}
}

func TestAnExpiredCertificateStillProvesItsMachine(t *testing.T) {
	t.Parallel()
	const day = 24 * time.Hour
	now, want := time.Now().Truncate(time.Second), Identity{ID: "0123", Counter: 7, Name: "shop"}
	ca := newAuthority(now)
	cert := must(ca.IssueMachine(want, &must(NewKey()).PublicKey, now, 45*day))
	if got, err := ca.Roots().VerifyMachine(cert, now.Add(400*day)); got != want {
		t.Errorf("got %+v, %v", got, err)
	}
	if due := RenewalDue(cert).Sub(now); due != 30*day {
		t.Errorf("renewal is due after %v", due)
	}
	if ca.Roots().VerifyBroker(cert, now) == nil {
		t.Error("a machine passes for a broker")
	}
}
