package uplink

import (
	"context"
	"errors"
	"net"
	"slices"
	"time"

	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/sidecar/internal/pace"
	"github.com/qmesh/qmesh/sidecar/internal/session"
)

const (
	// syncPatience is how long an app waits to hear that the broker has its change.
	syncPatience = 5 * time.Second
	// syncRetryCap is the longest pause while the broker does not take the devices.
	syncRetryCap = time.Minute
)

// syncMark is what the broker was last told over a link.
type syncMark struct {
	version int
	state   protocol.State
}

// DevicesChanged sends the broker the devices, and reports whether it routes to them now. If not, it will on connection.
func (u *Uplink) DevicesChanged(ctx context.Context) (routed bool) {
	var version int
	u.change(func() { u.devicesVersion++; version = u.devicesVersion })
	_ = u.await(ctx, syncPatience, func() bool { // out of patience, routed stays false
		s := u.current
		if s == nil || s.conn.Context().Err() != nil || u.stopping {
			return true
		}
		routed = s.synced.version >= version && s.synced.state == protocol.StateConnected
		return s.synced == syncMark{u.devicesVersion, s.state()} || routed
	})
	return routed
}

// syncDevices sends one change at a time, so the broker's view ends equal to this side's.
func (u *Uplink) syncDevices(ctx context.Context) {
	var s *Session
	var mark syncMark
	var pause pace.Backoff
	var last report
	behind := func() bool {
		s = u.current
		if s == nil || s.conn.Context().Err() != nil {
			return false
		}
		mark = syncMark{u.devicesVersion, s.state()}
		return s.synced != mark
	}
	for u.await(ctx, 0, behind) == nil && ctx.Err() == nil {
		err := u.sendNews(ctx, s, mark.state, &last)
		u.change(func() {
			s.ready = true
			if err == nil {
				s.synced = mark
			}
		})
		if err == nil {
			pause = pace.Backoff{}
			continue
		}
		if !errors.Is(err, session.ErrOver) && !errors.Is(err, protocol.OutcomeUnknown) && ctx.Err() == nil {
			u.config.Logger.Warn("cannot send the devices to the broker", "error", err)
		}
		_ = u.await(ctx, pause.Next(syncRetryCap), func() bool { return u.current != s || s.state() != mark.state })
	}
}

// report is what a broker is told about the machine over one link.
type report struct {
	session   *Session
	state     protocol.State
	diskError string
	devices   []protocol.Device
	sum       protocol.DeviceSum // of the devices
}

func (u *Uplink) report(s *Session, state protocol.State) report {
	devices := u.config.Devices()
	if !s.KnowsSites() { // that broker would drop these fields, and then refuse each change for its sum
		devices = slices.Clone(devices)
		for i := range devices {
			devices[i].Health, devices[i].Served = protocol.Unchecked, false
		}
	}
	return report{session: s, state: state, diskError: u.diskError(), devices: devices}
}

// diskError is the fault of the state file, as the broker is told it.
func (u *Uplink) diskError() string {
	if fault := u.config.DiskFault(); fault != nil {
		return protocol.Clip(fault.Error(), protocol.MaxDiskErrorLength)
	}
	return ""
}

// sendNews sends only the devices that differ from the last report, if nothing else does and the broker takes that.
func (u *Uplink) sendNews(ctx context.Context, s *Session, state protocol.State, last *report) error {
	before, now := *last, u.report(s, state)
	*last = report{} // after a fault, nobody knows what the broker has
	at, went, came := protocol.DiffDevices(before.devices, now.devices)
	change := protocol.DeviceChange{At: at, Drop: len(went), Devices: came, Base: before.sum}
	now.sum = before.sum.After(went, came)
	follows := before.session == s && before.state == state && before.diskError == now.diskError
	if !follows || state != protocol.StateConnected || !s.terms.DeviceChanges || tell(ctx, s, protocol.MsgChangeDevices, change) != nil {
		if err := now.send(ctx); err != nil {
			return err
		}
	}
	*last = now
	return nil
}

func (u *Uplink) sendDevices(ctx context.Context, s *Session, state protocol.State) error {
	return u.report(s, state).send(ctx)
}

// send tells a broker of the devices even before approval, so that they take calls from its first moment.
func (r report) send(ctx context.Context) error {
	s := r.session
	info := protocol.MachineInfo{MachineIP: ownAddress(ctx, s), Devices: append([]protocol.Device{}, r.devices...), DiskError: r.diskError, Renamable: true}
	if keys, ok := s.uplink.identity().Latest(&s.contact).Keyring(); ok {
		info.Card = protocol.Marshal(keys.Card)
	}
	if r.state != protocol.StateConnected && len(protocol.Marshal(info)) > s.FramePayload() {
		info.Devices = []protocol.Device{}
	}
	return tell(ctx, s, protocol.MsgUpdateInfo, info)
}

// ownAddress asks the kernel which address leads to the broker. Connecting a UDP socket sends nothing.
func ownAddress(ctx context.Context, s *Session) string {
	local := s.conn.LocalAddr()
	if udp, ok := local.(*net.UDPAddr); ok && udp.IP.IsUnspecified() {
		probe, err := new(net.Dialer).DialContext(ctx, "udp", s.conn.RemoteAddr().String())
		if err != nil {
			return ""
		}
		defer probe.Close()
		local = probe.LocalAddr()
	}
	ip, _, _ := net.SplitHostPort(local.String())
	return ip
}
