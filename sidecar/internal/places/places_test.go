package places

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
)

func holder(user, message string) Holder {
	return Holder{User: user, Target: protocol.Target{Machine: "shop"}, Message: message}
}

// fill takes places until one is refused.
func fill(t *testing.T, b *Book, next func(i int) Holder) (taken []*Place) {
	t.Helper()
	for {
		p := new(Place)
		if err := b.Take(p, next(len(taken))); errors.Is(err, protocol.Busy) {
			return taken
		}
		taken = append(taken, p)
	}
}

func TestEachHolderHasAShare(t *testing.T) {
	for _, c := range []struct {
		name, named string
		next        func(i int) Holder
		share       int
	}{
		{"one pair", "from till to shop print", func(int) Holder { return holder("till", "print") }, 768},
		{"one user", "from till,", func(i int) Holder { return holder("till", fmt.Sprint("m", i)) }, 896},
		{"one target", "are to shop print", func(i int) Holder { return holder(fmt.Sprint("u", i), "print") }, 896},
	} {
		b := New(1024, "here")
		taken := fill(t, b, c.next)
		if len(taken) != c.share {
			t.Errorf("%s took %d places, want %d", c.name, len(taken), c.share)
		}
		if check := b.Diagnose("calls"); check.Verdict != localapi.Fail || !strings.Contains(check.Detail, c.named) {
			t.Errorf("%s: the doctor says %+v", c.name, check)
		}
		other := new(Place)
		if err := b.Take(other, holder("scale", "weigh")); err != nil {
			t.Errorf("%s shuts another out: %v", c.name, err)
		}
		for _, p := range append(taken, other, other) {
			p.Release()
		}
		if b.Open() != 0 || len(b.held) != 0 {
			t.Errorf("%s leaves %d places and %d counts", c.name, b.Open(), len(b.held))
		}
	}
}

func TestManyHoldersShareTheWholeLimit(t *testing.T) {
	taken := fill(t, New(1024, "here"), func(i int) Holder { return holder(fmt.Sprint("u", i), fmt.Sprint("m", i)) })
	if len(taken) != 1024 {
		t.Fatalf("they took %d places", len(taken))
	}
}
