package daemon

import (
	"context"
	"fmt"
	"net"
	"strings"
	"time"

	"github.com/coreos/go-systemd/v22/activation"
	systemd "github.com/coreos/go-systemd/v22/daemon"
	"golang.org/x/sys/unix"
)

// summaryPace is how often the status line is looked at.
const summaryPace = time.Second

// Passed are the sockets that systemd has passed. They are told apart by their kind, and never unlinked.
type Passed struct {
	Unix []net.Listener
	TCP  []net.Listener
	UDP  []net.PacketConn
}

func passedSockets() (Passed, error) {
	var passed Passed
	for i, file := range activation.Files(true) {
		listening := 0
		if raw, err := file.SyscallConn(); err == nil {
			// A descriptor that is no socket is not listening either.
			_ = raw.Control(func(fd uintptr) { listening, _ = unix.GetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_ACCEPTCONN) })
		}
		var socket net.Addr
		if listening == 0 {
			if conn, err := net.FilePacketConn(file); err == nil && conn.LocalAddr().Network() == "udp" {
				passed.UDP, socket = append(passed.UDP, conn), conn.LocalAddr()
			}
		} else if listener, err := net.FileListener(file); err == nil {
			switch listener.Addr().Network() {
			case "unix":
				passed.Unix, socket = append(passed.Unix, listener), listener.Addr()
			case "tcp":
				passed.TCP, socket = append(passed.TCP, listener), listener.Addr()
			}
		}
		if socket == nil {
			return passed, fmt.Errorf("%w: descriptor %d (%s) is neither a listening stream socket nor a UDP socket; use ListenStream= with Accept=no",
				ErrPassedSockets, i+3, file.Name())
		}
		_ = file.Close() // the listener has a copy
	}
	return passed, nil
}

// notify tells systemd, if it listens. Without it there is nobody to tell of a failure.
func notify(state string) bool {
	sent, _ := systemd.SdNotify(false, state)
	return sent
}

func notifyStatus(line string) bool { return notify("STATUS=" + strings.ReplaceAll(line, "\n", "; ")) }

// supervise tells systemd that the service is ready, and then how it does, until ctx ends. It feeds the watchdog only
// after the service has answered a check, so one that hangs is restarted.
func supervise[C Config](ctx context.Context, service Service[C], stopping <-chan struct{}) {
	select {
	case <-service.Ready():
	case <-ctx.Done():
		return
	}
	told := service.Summary()
	if !notifyStatus(told) || !notify(systemd.SdNotifyReady) {
		return
	}
	pace := summaryPace
	deadline, _ := systemd.SdWatchdogEnabled(false) // a malformed setting means none
	if deadline > 0 {
		pace = min(pace, deadline/4)
	}
	ticker := time.NewTicker(pace)
	defer ticker.Stop()
	for fed := (time.Time{}); ; {
		select {
		case <-ctx.Done():
			return
		case <-stopping:
			notify(systemd.SdNotifyStopping)
			notifyStatus("letting calls finish")
			stopping = nil
		case <-ticker.C:
		}
		if deadline > 0 && time.Since(fed) >= deadline/5 && service.Check(ctx) == nil {
			notify(systemd.SdNotifyWatchdog)
			fed = time.Now()
		}
		if summary := service.Summary(); summary != told && stopping != nil {
			notifyStatus(summary)
			told = summary
		}
	}
}
