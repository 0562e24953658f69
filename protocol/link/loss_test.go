package link

import (
	"io"
	"testing"
	"time"

	"github.com/quic-go/quic-go"

	"github.com/qmesh/qmesh/protocol/internal/rawio"
)

func TestOnlyLossOnALongPathWithRoomHoldsQUICBack(t *testing.T) {
	t.Parallel()
	const ms = time.Millisecond
	for name, c := range map[string]struct {
		least, smoothed, took time.Duration
		window, lost          uint64
		want                  verdict
	}{
		"1% loss":          {50 * ms, 52 * ms, time.Second, 12_000, 2, lossy},
		"no loss":          {50 * ms, 52 * ms, 400 * ms, 38_000, 0, undecided},
		"a wide window":    {50 * ms, 52 * ms, 50 * ms, 300_000, 20, sound},
		"a short path":     {ms, ms, 20 * ms, 12_000, 2, sound},
		"a full slow line": {30 * ms, 150 * ms, 2 * time.Second, 20_000, 2, sound},
		"a slow sender":    {50 * ms, 52 * ms, 10 * time.Second, 12_000, 2, undecided},
	} {
		var loss quicLoss
		var got verdict
		for n := range uint64(3) {
			got = loss.judge(quic.ConnectionStats{
				MinRTT: c.least, SmoothedRTT: c.smoothed, CongestionWindow: c.window, BytesSent: n * stretch, PacketsLost: n * c.lost,
			}, time.Unix(0, 0).Add(time.Duration(n)*c.took))
		}
		if got != c.want {
			t.Errorf("%s: got %q, want %q", name, got, c.want)
		}
	}
}

func TestTCPPaysWhileItOutrunsRenoUnderLoss(t *testing.T) {
	t.Parallel()
	const far = 50 * time.Millisecond
	for name, c := range map[string]struct {
		rawio.TCPInfo
		want verdict
	}{
		"BBR at 1%":      {rawio.TCPInfo{RoundTrip: far, Sent: 1000, Resent: 10, Rate: 6e6}, outrun},
		"CUBIC at 1%":    {rawio.TCPInfo{RoundTrip: far, Sent: 1000, Resent: 10, Rate: 35e4}, lossy},
		"no loss":        {rawio.TCPInfo{RoundTrip: far, Sent: 1000, Rate: 6e6}, sound},
		"a short path":   {rawio.TCPInfo{RoundTrip: time.Millisecond, Sent: 1000, Resent: 10, Rate: 6e7}, sound},
		"too few to say": {rawio.TCPInfo{RoundTrip: far, Sent: 200, Resent: 10, Rate: 6e6}, undecided},
	} {
		if got := new(tcpLoss).judge(c.TCPInfo); got != c.want {
			t.Errorf("%s: got %q, want %q", name, got, c.want)
		}
	}
}

// lossyCarrier finds every stretch lossy.
type lossyCarrier struct{ carrier }

func (lossyCarrier) judge(time.Time) verdict { return lossy }

func TestTheDiallerHearsOfLossOnTheWayDown(t *testing.T) {
	t.Parallel()
	onBothTransports(t, func(t *testing.T, transport Transport) {
		h := newHub(t)
		h.prepare <- func(c *Conn) { c.carrier = lossyCarrier{c.carrier} }
		client, server := h.connect(transport)
		heldBack := client.HeldBack()
		if reading := client.Reading(); !reading.Judged.IsZero() || (reading.Congestion != "") != (transport == TCP) {
			t.Fatalf("a new link reads %+v", reading)
		}
		body, err := server.SendWithBody(request(2, 0))
		must(t, err)
		go func() { _, _ = io.Copy(io.Discard, client.next().body) }()
		must(t, body.WritePiece(make([]byte, stretch)))
		must(t, body.Close())
		receive(t, "the verdict", heldBack)
		receive(t, "the listener's own verdict", server.HeldBack())
		if reading := client.Reading(); reading.Lossy.IsZero() || reading.Judged != reading.Lossy || !reading.Paid.IsZero() {
			t.Fatalf("the link reads %+v", reading)
		}
	})
}
