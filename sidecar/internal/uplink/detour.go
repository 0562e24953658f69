package uplink

import "github.com/qmesh/qmesh/sidecar/internal/dial"

var detourNews = map[dial.Detour]string{
	dial.OnTCP:       "packet loss holds large bodies back over QUIC, so the link uses TCP",
	dial.Unreachable: "packet loss holds large bodies back over QUIC, and no link over TCP came up; run: qmesh doctor",
	dial.NoFaster:    "packet loss holds large bodies back over TCP too, so the link returns to QUIC; run: qmesh doctor",
	dial.LossGone:    "no large body has met packet loss for long, so the link returns to QUIC",
}

// reportDetour logs and counts each turn once. It belongs to maintain.
func (u *Uplink) reportDetour() {
	detour := u.dialer.Detour()
	if detour != u.reported && detour != "" {
		u.config.Logger.Info(detourNews[detour], "detour", detour)
		u.config.Metrics.Detoured(string(detour))
	}
	u.reported = detour
}
