package registry

import "time"

// Census is the machines in numbers.
type Census struct {
	ByStatus   [4]int // by protocol.Status
	Cloned     int
	Unwritable int
	// FirstExpiry is when the next approved machine's certificate runs out, or zero.
	FirstExpiry time.Time
}

// Census counts the listed machines.
func (r *Registry) Census() Census {
	r.mu.RLock()
	defer r.mu.RUnlock()
	var census Census
	now := time.Now()
	for _, m := range r.view.listed {
		census.ByStatus[m.Status(now)]++
		if m.Cloned(now) && !m.Revoked {
			census.Cloned++
		}
		if m.Unwritable() {
			census.Unwritable++
		}
		if m.Approved && !m.Expired(now) && (census.FirstExpiry.IsZero() || m.ExpiresAt.Before(census.FirstExpiry)) {
			census.FirstExpiry = m.ExpiresAt
		}
	}
	return census
}
