package dial

import (
	"slices"
	"testing"
	"time"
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
