package router

// Sighting is news of whether a machine has a link to any broker.
type Sighting struct {
	MachineID string
	Online    bool
	Version   string // of its sidecar, while it is online
	// Stranded says that its broker went, and not the machine, which may need a while to notice.
	Stranded bool
}

// sight tells of a machine's coming or going. A renewal or a move, in which links overlap, is neither.
func (r *Router) sight(p *presence) {
	if r.config.Sighted == nil {
		return
	}
	var now Sighting
	if s := p.newest(); s != nil {
		now = Sighting{Online: true, Version: s.remote.Version}
		if s.trunk == nil {
			now.Version = s.hello.Build.Version
		}
	}
	if now != p.sighted {
		p.sighted, now.MachineID, now.Stranded = now, p.machine.ID, !now.Online && r.stranding
		r.config.Sighted(now)
	}
}
