package uplink

import "github.com/qmesh/qmesh/protocol"

// DiskChanged tells the broker whether the state file takes writes, and stores what had to wait for that.
func (u *Uplink) DiskChanged() {
	var s *Session
	mended := u.config.State.Fault() == nil
	u.change(func() {
		u.devicesVersion, s = u.devicesVersion+1, u.live()
		if mended {
			u.faults.renewal = "" // the next attempt brings back one that had another cause
		}
	})
	if s != nil && mended {
		u.learn(s)
	}
}

// diskError is the fault of the state file, as the broker is told it.
func (u *Uplink) diskError() string {
	if fault := u.config.State.Fault(); fault != nil {
		return protocol.Clip(fault.Error(), protocol.MaxDiskErrorLength)
	}
	return ""
}

// resumeRenewal ends the pause after a renewal that failed for a disk which is back.
func (c *chores) resumeRenewal() {
	if c.awaitsDisk && c.uplink.config.State.Fault() == nil {
		c.renewal, c.awaitsDisk = schedule{}, false
	}
}
