package registry

import (
	"fmt"
	"slices"
	"time"

	"github.com/qmesh/qmesh/broker/internal/events"
	"github.com/qmesh/qmesh/protocol"
)

// Event returns one about the machine, whose text starts with its name and site and goes on as given.
func (m *Machine) Event(kind events.Type, format string, args ...any) events.Event {
	data := events.Data{Machine: m.Name, MachineID: m.ID, Site: m.Labels.Site()}
	return events.Event{Type: kind, Text: data.Subject() + " " + fmt.Sprintf(format, args...), Data: data}
}

// ExpiringFrom returns when an approved machine's renewal is long overdue. It is due when a third of its certificate's
// lifetime is left. The configured lifetime only caps the estimate for a record that does not state its own.
func (m *Machine) ExpiringFrom(configured time.Duration) time.Time {
	lifetime := m.Lifetime
	if lifetime == 0 {
		lifetime = min(configured, m.ExpiresAt.Sub(m.CreatedAt), m.ExpiresAt.Sub(m.RenewedAt))
	}
	return m.ExpiresAt.Add(-lifetime / 4)
}

// noteEvents derives them from a record that is about to be written, so that no way of changing one can forget them. Only
// a transaction's last write of a record counts.
func (tx *txn) noteEvents(m *Machine) {
	tx.happened = slices.DeleteFunc(tx.happened, func(e events.Event) bool { return e.Data.MachineID == m.ID })
	old, known := tx.machines[m.ID]
	if !known {
		old = &Machine{}
	}
	switch {
	case m.Revoked && known && !old.Revoked:
		tx.happened = append(tx.happened, old.Event(events.MachineRevoked, "was revoked")) // a removal drops the labels
	case known && m.Admission != old.Admission && m.host() != old.host():
		tx.happened = append(tx.happened, old.Event(events.MachineRevoked, "was replaced by a new host, and the old one is revoked"))
	case m.Status(tx.now) == protocol.StatusPending && (!known || old.Status(tx.now) != protocol.StatusPending):
		tx.happened = append(tx.happened, m.Event(events.MachinePending, "is waiting for approval"))
	case m.Cloned(tx.now) && !old.Cloned(tx.now):
		tx.happened = append(tx.happened, m.Event(events.MachineCloned, "was cloned: a second host has shown its key"))
	}
	tx.noteHealth(m, old.offered())
}

func (tx *txn) noteHealth(m *Machine, before []protocol.Device) {
	_, went, came := protocol.DiffDevices(before, m.offered())
	wasSick := make(map[string]bool)
	for _, device := range went {
		if device.Health == protocol.Unhealthy {
			wasSick[device.Name] = true
		}
	}
	for _, device := range came {
		var event events.Event
		switch sick := device.Health == protocol.Unhealthy; {
		case sick == wasSick[device.Name]:
			continue
		case sick:
			event = m.Event(events.DeviceUnhealthy, "reports that its device %s is unhealthy", device.Name)
		default:
			event = m.Event(events.DeviceHealthy, "reports that its device %s is healthy again", device.Name)
		}
		event.Data.Device, event.Data.DeviceType = device.Name, device.Type
		tx.happened = append(tx.happened, event)
	}
}
