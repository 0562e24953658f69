package daemon

import "testing"

func TestNextThreads(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		name                  string
		threads, most, calm   int
		share                 float64
		wantThreads, wantCalm int
	}{
		{"busy doubles", 2, 8, 5, 1.9, 4, 0},
		{"up to the most", 2, 3, 0, 2, 3, 0},
		{"work ends a calm", 4, 8, 9, 2, 4, 0},
		{"a short calm only counts", 4, 8, 0, 0.1, 4, 1},
		{"a long calm halves", 4, 8, calmTicks, 0.1, 2, 0},
		{"but leaves enough", 3, 3, calmTicks, 0.89, 2, 0},
		{"and at least one", 1, 8, calmTicks, 0, 1, 0},
	} {
		if threads, calm := nextThreads(c.threads, c.most, c.calm, c.share); threads != c.wantThreads || calm != c.wantCalm {
			t.Errorf("%s: got %d threads and a calm of %d", c.name, threads, calm)
		}
	}
}
