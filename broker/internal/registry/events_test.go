package registry

import (
	"slices"
	"testing"
	"time"

	"github.com/qmesh/qmesh/protocol"
)

func TestOnlyAChangeOfHealthIsAnEvent(t *testing.T) {
	t.Parallel()
	const none, well, sick = protocol.Unchecked, protocol.Healthy, protocol.Unhealthy
	now := time.Now()
	machine := func(approved bool, verdicts []protocol.Health) *Machine {
		m := &Machine{ID: "1", Name: "shop", Approved: approved, WasApproved: approved, ExpiresAt: now.Add(time.Hour)}
		for i, verdict := range verdicts {
			m.Devices = append(m.Devices, protocol.Device{Name: string(rune('a' + i)), Health: verdict})
		}
		return m
	}
	type list = []protocol.Health
	for name, c := range map[string]struct {
		before, after *Machine
		want          []string
	}{
		"a first verdict":       {machine(true, list{none, none}), machine(true, list{well, sick}), []string{"device.unhealthy b"}},
		"others change":         {machine(true, list{well, sick, sick}), machine(true, list{sick, sick, well}), []string{"device.unhealthy a", "device.healthy c"}},
		"a sick one is removed": {machine(true, list{well, sick}), machine(true, list{well}), nil},
		"a stranger":            {machine(false, list{well}), machine(false, list{sick}), nil},
		"an approval":           {machine(false, list{sick}), machine(true, list{sick}), []string{"device.unhealthy a"}},
	} {
		tx := &txn{view: &view{machines: map[string]*Machine{"1": c.before}}, now: now}
		tx.noteEvents(c.after)
		tx.noteEvents(c.after)
		var got []string
		for _, event := range tx.happened {
			got = append(got, string(event.Type)+" "+event.Data.Device)
		}
		if !slices.Equal(got, c.want) {
			t.Errorf("%s gives %q, and should give %q", name, got, c.want)
		}
	}
}

func TestExpiringGoesByTheCertificatesOwnLifetime(t *testing.T) {
	t.Parallel()
	const day = 24 * time.Hour
	end := time.Now()
	ago := func(days int) time.Time { return end.Add(-time.Duration(days) * day) }
	for name, c := range map[string]struct {
		record     Machine
		configured time.Duration
	}{
		"the setting was raised":           {Machine{Lifetime: 40 * day, CreatedAt: ago(900)}, 365 * day},
		"it was lowered":                   {Machine{Lifetime: 40 * day, CreatedAt: ago(900)}, day},
		"an older record":                  {Machine{CreatedAt: ago(40)}, 365 * day},
		"an older one that has renewed":    {Machine{CreatedAt: ago(900), RenewedAt: ago(40)}, 365 * day},
		"an older one that enrolled again": {Machine{CreatedAt: ago(900)}, 40 * day},
	} {
		c.record.ExpiresAt = end
		if left := end.Sub(c.record.ExpiringFrom(c.configured)); left != 10*day {
			t.Errorf("%s: it is expiring with %v left, and should be with 10 days", name, left)
		}
	}
}
