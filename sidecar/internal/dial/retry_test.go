package dial

import (
	"slices"
	"testing"
	"time"

	"github.com/quic-go/quic-go"
)

func TestBackoffDoublesFromASecondToItsCapAndSpreadsACrowd(t *testing.T) {
	t.Parallel()
	crowd := make([]Retry, 2000)
	for _, seconds := range []int{1, 2, 4, 8, 10, 10} {
		ceiling := time.Duration(seconds) * time.Second
		var fifths [5]int // of the upper half
		for i := range crowd {
			pause := crowd[i].next(outageCap)
			if pause <= ceiling/2 || pause > ceiling {
				t.Fatalf("a pause of %v under a ceiling of %v", pause, ceiling)
			}
			fifths[(ceiling-pause)/(ceiling/10)]++
		}
		for _, count := range fifths {
			if count < len(crowd)/10 {
				t.Fatalf("under %v the crowd is bunched: %v", ceiling, fifths)
			}
		}
	}
}

func TestALargeFleetComesBackEvenlyOverTheBrokersSpread(t *testing.T) {
	t.Parallel()
	const spread = 50 * time.Second
	var tenths [10]int
	for range 5000 {
		b := Retry{spread: spread}
		tenths[(b.next(outageCap)-time.Second/2)/(spread/10)]++
		for _, seconds := range []int{2, 4, 8, 16, 32, 50, 50} {
			if pause, ceiling := b.next(outageCap), time.Duration(seconds)*time.Second; pause <= ceiling/2 || pause > ceiling {
				t.Fatalf("a pause of %v under a ceiling of %v", pause, ceiling)
			}
		}
	}
	if slices.Min(tenths[:]) < 250 {
		t.Fatalf("the crowd is bunched: %v", tenths)
	}
}

func TestAFleetThatNoticesByItsHeartbeatsIsStillBackWithinTheSpread(t *testing.T) {
	t.Parallel()
	const machines, keepalive = 20_000, 10 * time.Second
	for _, spread := range []time.Duration{2 * time.Second, keepalive, 15 * time.Second, 25 * time.Second, 5 * time.Minute} {
		arrivals, span := make([]time.Duration, machines), max(spread, keepalive)
		for i := range arrivals {
			r := Retry{spread: spread, stagger: keepalive}
			arrivals[i] = keepalive*time.Duration(i)/machines + r.next(outageCap) - time.Second/2
		}
		slices.Sort(arrivals)
		for i, at := range arrivals {
			if even := span * time.Duration(i) / machines; at > span || (at-even).Abs() > keepalive/7+span/40 {
				t.Fatalf("in a spread of %v, a machine comes after %v that an even pace brings after %v", spread, at, even)
			}
		}
	}
}

func TestThoseWhomACrowdedBrokerTurnsAwayWaitInProportionToTheFleet(t *testing.T) {
	t.Parallel()
	crowded := Failure{Cause: &quic.TransportError{Remote: true, ErrorCode: quic.ConnectionRefused}, Restarting: true}
	for spread, want := range map[time.Duration][2]time.Duration{0: {time.Second, 2 * time.Second}, 40 * time.Second: {5 * time.Second, 16 * time.Second}} {
		for range 1000 {
			r := Retry{spread: spread}
			r.next(outageCap)
			if pause := r.pause(crowded); pause < want[0] || pause > want[1] {
				t.Fatalf("with a spread of %v: a pause of %v, want %v", spread, pause, want)
			}
			for range 10 {
				if pause := r.pause(crowded); pause > max(crowdedCap, spread) {
					t.Fatalf("with a spread of %v the pause grows to %v", spread, pause)
				}
			}
		}
	}
}
