package doctor

import (
	"time"

	"golang.org/x/sys/unix"

	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol/link"
	"github.com/qmesh/qmesh/sidecar/internal/dial"
	"github.com/qmesh/qmesh/sidecar/internal/uplink"
)

const (
	// recentLoss is for how long loss that a body has met is worth a warning.
	recentLoss = 24 * time.Hour

	allowBBR = `run: sudo modprobe tcp_bbr && sudo sysctl -w net.ipv4.tcp_allowed_congestion_control="reno cubic bbr"; ` +
		"then on this machine: qmesh renew"
)

// checkLoss says what packet loss does to large bodies, by those that the link has carried. It sends none of its own.
func checkLoss(view uplink.View, allowed link.Transport, hasBBR bool) localapi.Check {
	const name, held = "loss", "packet loss holds large bodies back"
	r := view.Reading
	lossy := time.Since(r.Lossy) < recentLoss || view.Detour == dial.OnTCP ||
		r.Judged.IsZero() && (view.Detour == dial.NoFaster || view.Detour == dial.Unreachable) // as the link before this one found
	switch {
	case view.Status.Transport == "":
		return skip(name, "there is no link")
	case !lossy && r.Judged.IsZero():
		return skip(name, "the link has carried no large body yet, or too little to judge by")
	case !lossy:
		return pass(name, "no packet loss holds large bodies back")
	case allowed == link.QUIC:
		return warn(name, held+", and the config allows only QUIC", "set transport: auto, so that the link may move to TCP with BBR")
	case view.Detour == dial.Unreachable && view.Status.Transport == string(link.QUIC):
		return warn(name, held+" over QUIC, and no link over TCP came up", "open the broker's port for TCP too")
	case !hasBBR:
		return warn(name, held+"; BBR would help, and this host does not let the sidecar use it", "here and on the broker, "+allowBBR)
	case view.Status.Transport == string(link.TCP) && r.Congestion != "bbr" && r.Congestion != "" && !r.Lossy.IsZero():
		return warn(name, held+", and the link began before BBR was allowed", "run: qmesh renew")
	case time.Since(r.Paid) < recentLoss:
		return pass(name, "the path loses packets, and TCP with BBR carries large bodies at least twice as fast as QUIC could")
	case view.Detour == dial.OnTCP:
		return pass(name, "packet loss held large bodies back over QUIC, so the link uses TCP")
	}
	return warn(name, held+", and TCP was no faster", "the line may be full; if the broker's host does not allow BBR, there "+allowBBR)
}

// mayUseBBR asks the kernel as a link does, on a socket that never connects.
func mayUseBBR() bool {
	socket, err := unix.Socket(unix.AF_INET, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return false
	}
	defer func() { _ = unix.Close(socket) }()
	return unix.SetsockoptString(socket, unix.IPPROTO_TCP, unix.TCP_CONGESTION, "bbr") == nil
}
