package vault

import (
	"errors"
	"testing"

	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/keyring"
)

func TestTheStatusSurvivesALogThatIsForgottenMeanwhile(t *testing.T) {
	t.Parallel()
	h, l := new(holdings), &log{syncer: &syncer{fault: errors.New("refused")}}
	done := make(chan struct{})
	go func() {
		defer close(done)
		for range 200_000 {
			h.logs.Store("sales", l)
			h.logs.Delete("sales")
		}
	}()
	for {
		select {
		case <-done:
			if h.failing("sales") {
				t.Error("a forgotten log counts as failing")
			}
			return
		default:
			h.failing("sales")
		}
	}
}

func TestHowFarALogIsBehind(t *testing.T) {
	t.Parallel()
	head, begun := keyring.Position{Count: 9}, meta{LastSlot: 2, Listed: 2, Behind: 3}
	for name, c := range map[string]struct {
		own   meta
		known *keyring.LogState
		fault error
		want  uint64
	}{
		"after a restart with no link": {own: begun, want: 3},
		"before the first batch":       {known: &keyring.LogState{Head: head}, want: 9},
		"while the sync goes on":       {own: begun, known: &keyring.LogState{Head: head}, want: 3},
		"when it is stuck":             {own: begun, known: &keyring.LogState{Head: head}, fault: protocol.TooLarge, want: 7},
		"for one that only appends":    {known: &keyring.LogState{Head: head, Unreadable: new(protocol.Error)}},
	} {
		l := &log{syncer: &syncer{fault: c.fault}}
		l.broker.Store(c.known)
		if got := l.behind(&ledger{meta: c.own}); got != c.want {
			t.Errorf("%s: %d, and not %d", name, got, c.want)
		}
	}
}
