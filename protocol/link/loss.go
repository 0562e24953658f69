package link

import (
	"math"
	"time"

	"github.com/quic-go/quic-go"

	"github.com/qmesh/qmesh/protocol/internal/rawio"
)

// quic-go has only Reno, which takes each loss for congestion. Where the share p of packets is lost for other reasons, it
// keeps about renoFactor/√p packets in flight, however much the path could carry. BBR goes by the rate that it measures.
const (
	renoFactor = 1.22
	// crampedWindow is what Reno keeps in flight at a loss of 0.1%.
	crampedWindow = 40 * packetSize
	// longPath is the round trip from which such a window is slow: it then carries less than 80 Mbit/s.
	longPath = 5 * time.Millisecond
	// bbrPath is the round trip from which a link asks for BBR. Below it any window is refilled at once, and BBR's
	// pacing only costs timers.
	bbrPath = 2 * time.Millisecond
	// tellingLosses keeps one unlucky packet from deciding.
	tellingLosses = 3
	// tcpSample is the number of segments from which a share of losses is worked out.
	tcpSample = 1000
	// worthwhile is how many times faster than Reno TCP must be, to be worth making all calls wait for each lost packet.
	worthwhile = 2
)

// quicLoss judges what this side sends over QUIC.
type quicLoss struct {
	at         time.Time
	sent, lost uint64
	cramped    uint64 // packets lost since the window was last no hindrance
}

func (l *quicLoss) judge(stats quic.ConnectionStats, now time.Time) verdict {
	inFlight := float64(stats.BytesSent-l.sent) * stats.SmoothedRTT.Seconds() / now.Sub(l.at).Seconds()
	lost := stats.PacketsLost - min(l.lost, stats.PacketsLost) // the count falls when a lost packet arrives after all
	l.at, l.sent, l.lost = now, stats.BytesSent, stats.PacketsLost
	queued := stats.SmoothedRTT > stats.MinRTT*3/2 // the path is full, so the losses are its own limit
	switch {
	case stats.MinRTT < longPath || stats.CongestionWindow > crampedWindow || queued:
		l.cramped = 0
		return sound
	case inFlight < float64(stats.CongestionWindow)/2: // the sender had little to say, or paused
		return undecided
	}
	if l.cramped += lost; l.cramped < tellingLosses {
		return undecided
	}
	return lossy
}

// tcpLoss judges what this side sends over TCP.
type tcpLoss struct{ sent, resent uint32 }

func (l *tcpLoss) judge(info rawio.TCPInfo) verdict {
	sent, resent := info.Sent-l.sent, info.Resent-l.resent
	if sent < tcpSample {
		return undecided
	}
	l.sent, l.resent = info.Sent, info.Resent
	renoWindow := renoFactor * packetSize * math.Sqrt(float64(sent)/float64(resent))
	switch {
	case info.RoundTrip < longPath || resent < tellingLosses || renoWindow > crampedWindow:
		return sound
	case float64(info.Rate)*info.RoundTrip.Seconds() < worthwhile*renoWindow:
		return lossy
	}
	return outrun
}
