package places

import (
	"fmt"

	"github.com/qmesh/qmesh/localapi"
)

// Diagnose names whoever holds the most places, once half of them are taken.
func (b *Book) Diagnose(name string) localapi.Check {
	b.mu.Lock()
	defer b.mu.Unlock()
	check := localapi.Check{Name: name, Verdict: localapi.Pass, Detail: fmt.Sprintf("%d of at most %d are in flight", b.open, b.limit)}
	free := b.limit - b.open
	if free > b.limit/2 {
		return check
	}
	// The holder that is nearest to its share is the one that would be refused first.
	b.startCounting()
	var worst Holder
	fill := func(h Holder) int { return b.held[h] * pairFactor * sideFactor / h.factor() }
	for holder := range b.held {
		if fill(holder) > fill(worst) {
			worst = holder
		}
	}
	check.Verdict, check.Detail = localapi.Warning, fmt.Sprintf("%s, and %d of them are %v", check.Detail, b.held[worst], worst)
	if b.held[worst] >= worst.factor()*free {
		check.Verdict, check.Detail = localapi.Fail, check.Detail+", so more of those are refused"
	}
	check.Hint = "see why that handler does not answer, or why its connections are not closed"
	return check
}
