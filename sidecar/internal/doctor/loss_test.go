package doctor

import (
	"strings"
	"testing"
	"time"

	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol/link"
	"github.com/qmesh/qmesh/sidecar/internal/dial"
	"github.com/qmesh/qmesh/sidecar/internal/uplink"
)

func TestTheDoctorSaysWhenBBRWouldHelp(t *testing.T) {
	t.Parallel()
	now := time.Now()
	lossy := link.Reading{Judged: now, Lossy: now}
	for name, c := range map[string]struct {
		inUse, allowed link.Transport
		detour         dial.Detour
		reading        link.Reading
		hasBBR         bool
		verdict        localapi.Verdict
		words          string
	}{
		"no link":             {verdict: localapi.Skipped, words: "no link"},
		"no large body":       {inUse: link.QUIC, verdict: localapi.Skipped, words: "no large body"},
		"no BBR and no need":  {inUse: link.QUIC, reading: link.Reading{Judged: now, Lossy: now.Add(-2 * recentLoss)}, verdict: localapi.Pass, words: "no packet loss"},
		"only QUIC":           {link.QUIC, link.QUIC, "", lossy, true, localapi.Warning, "transport: auto"},
		"TCP is blocked":      {link.QUIC, "", dial.Unreachable, lossy, true, localapi.Warning, "port for TCP"},
		"no BBR, on trial":    {link.TCP, "", dial.OnTCP, link.Reading{}, false, localapi.Warning, "tcp_allowed_congestion_control"},
		"no BBR, afterwards":  {link.QUIC, "", dial.NoFaster, link.Reading{}, false, localapi.Warning, "BBR would help"},
		"no BBR, only TCP":    {link.TCP, link.TCP, "", lossy, false, localapi.Warning, "BBR would help"},
		"BBR came later":      {link.TCP, link.TCP, "", link.Reading{Congestion: "cubic", Judged: now, Lossy: now}, true, localapi.Warning, "began before"},
		"none on the broker":  {link.QUIC, "", dial.NoFaster, lossy, true, localapi.Warning, "the broker's host"},
		"BBR pays":            {link.TCP, "", dial.OnTCP, link.Reading{Congestion: "bbr", Judged: now, Lossy: now, Paid: now}, true, localapi.Pass, "twice as fast"},
		"the path was mended": {link.QUIC, "", dial.NoFaster, link.Reading{Judged: now}, false, localapi.Pass, "no packet loss"},
	} {
		got := checkLoss(uplink.View{Status: localapi.Status{Transport: string(c.inUse)}, Reading: c.reading, Detour: c.detour}, c.allowed, c.hasBBR)
		if got.Verdict != c.verdict || !strings.Contains(got.Detail+got.Hint, c.words) {
			t.Errorf("%s: got %+v, want %s with %q", name, got, c.verdict, c.words)
		}
	}
}
