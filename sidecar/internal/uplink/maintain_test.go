package uplink

import (
	"testing"
	"time"
)

func TestBackoffDoublesFromASecondToItsCapAndSpreadsACrowd(t *testing.T) {
	t.Parallel()
	crowd := make([]backoff, 2000)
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
