package link

import (
	"testing"
	"time"
)

func TestTheWindowOverTCPFitsThePath(t *testing.T) {
	t.Parallel()
	for roundTrip, want := range map[time.Duration]uint32{
		0: 256 << 10, 5 * time.Millisecond: 256 << 10, 20 * time.Millisecond: 512 << 10, 50 * time.Millisecond: 1 << 20, time.Hour: 1 << 20,
	} {
		if got := tcpWindow(roundTrip); got != want {
			t.Errorf("for a round trip of %v: got %d, want %d", roundTrip, got, want)
		}
	}
}
