package metrics

import (
	"sync"
	"time"

	"github.com/qmesh/qmesh/localapi"
)

// minutes is the last hour of calls, for a mesh that has no Prometheus.
type minutes struct {
	mu   sync.Mutex
	ring [60]struct {
		at int64
		localapi.Minute
	}
}

func (m *minutes) count(answered, failed int64) {
	now := time.Now().Unix() / 60
	m.mu.Lock()
	defer m.mu.Unlock()
	slot := &m.ring[uint64(now)%uint64(len(m.ring))]
	if slot.at != now {
		slot.at, slot.Minute = now, localapi.Minute{}
	}
	slot.Answered, slot.Failed = slot.Answered+answered, slot.Failed+failed
}

// Minutes returns the calls of each of the last 60, the oldest first.
func (m *Metrics) Minutes() []localapi.Minute {
	now, list := time.Now().Unix()/60, make([]localapi.Minute, len(m.minutes.ring))
	m.minutes.mu.Lock()
	defer m.minutes.mu.Unlock()
	for _, slot := range m.minutes.ring {
		if age := now - slot.at; age >= 0 && age < int64(len(list)) {
			list[len(list)-1-int(age)] = slot.Minute
		}
	}
	return list
}
