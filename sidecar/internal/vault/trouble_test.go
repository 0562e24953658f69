package vault

import (
	"errors"
	"testing"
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
