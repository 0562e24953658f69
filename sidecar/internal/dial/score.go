package dial

import (
	"time"

	"github.com/qmesh/qmesh/protocol/link"
)

const (
	// A QUIC link that falls silent sooner than this after its handshake is a strike against UDP on this path.
	soundLink  = 2 * time.Minute
	maxStrikes = 10
)

// score is what one network has shown of the transports. The zero value favours QUIC.
type score struct {
	strikes int
	hush    hush
	detour  detour
	hadQUIC bool // the last link was over it
}

// noteEnd counts strikes, since some firewalls let a handshake through and drop what follows.
func (s *score) noteEnd(l *Link, cause error) {
	s.hadQUIC = l.Transport() == link.QUIC
	switch {
	case !s.hadQUIC:
	case IsSilence(cause) && time.Since(l.greeted) < soundLink:
		s.strikes = min(s.strikes+1, maxStrikes)
	default:
		s.strikes = 0
	}
}

// transports returns those to race, the one with the head start first.
func (s *score) transports(only link.Transport) []link.Transport {
	switch {
	case only != "":
		return []link.Transport{only}
	case s.strikes > 1 || s.detour.state == OnTCP:
		return []link.Transport{link.TCP, link.QUIC}
	}
	return []link.Transport{link.QUIC, link.TCP}
}

// quicPenalty is how long a link stays on TCP before it looks for QUIC.
func (s *score) quicPenalty() time.Duration { return min(2*time.Second<<s.strikes, glanceEvery) }

// hush is a time in which UDP has brought no answer. The zero value is none.
type hush struct{ glanced time.Time }

func (h *hush) holds() bool { return !h.glanced.IsZero() }

func (h *hush) note(answered bool) {
	if answered {
		*h = hush{}
	} else if !h.holds() {
		h.glanced = time.Now()
	}
}

func (h *hush) glanceDue() bool { return h.holds() && time.Since(h.glanced) >= glanceEvery }
