package sidecar

import (
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
)

// diskChanged follows a state file that stops taking writes, or takes them again. Calls go on either way, since they
// may be the only way to reach the machine and mend it.
func (s *Sidecar) diskChanged(fault error) {
	if fault != nil {
		s.options.Logger.Error("the machine serves calls, and can store nothing", "cause", fault, "hint", protocol.AsError(fault).Hint)
	} else {
		s.options.Logger.Info("the state file takes writes again")
		s.vault.Resume()
	}
	s.uplink.DiskChanged()
}

func (s *Sidecar) diagnoseDisk() localapi.Check {
	fault := s.state.Fault()
	if fault == nil {
		fault = s.state.Probe()
	}
	if fault != nil {
		return localapi.Check{Name: "disk", Verdict: localapi.Fail, Detail: fault.Error(), Hint: protocol.AsError(fault).Hint}
	}
	return localapi.Check{Name: "disk", Verdict: localapi.Pass, Detail: "the state file takes writes"}
}
