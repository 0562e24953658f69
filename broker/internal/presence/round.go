package presence

import (
	"context"
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/qmesh/qmesh/broker/internal/events"
	"github.com/qmesh/qmesh/broker/internal/policy"
	"github.com/qmesh/qmesh/broker/internal/registry"
	"github.com/qmesh/qmesh/broker/internal/store"
	"github.com/qmesh/qmesh/protocol"
)

const (
	// pulsePace bounds how far last_seen is behind after a broker was killed.
	pulsePace = 2 * time.Minute
	// roundPace spaces the writes, so that a crowd shares them. Rare heartbeats space them further.
	roundPace = time.Second
	// stall is a delay of a round which shows that the broker itself stood still, as on a host that was suspended.
	stall = 4 * time.Second
	// leavePatience is how long a machine is gone before that is written, so that one which reconnects costs nothing.
	leavePatience = 5 * time.Second
	// renewPatience is how long a machine that has come back has to renew.
	renewPatience = 5 * time.Second
	// partingPatience is what a broker that stops gives its last round.
	partingPatience = time.Second

	// batchSize leaves room for the pulse, the journal, and two entries of the audit log for each machine.
	batchSize = (store.MaxChanges - 2) / 3
)

// pulsePace is no quicker than the heartbeats that a pulse stands for.
func (t *Tracker) pulsePace() time.Duration { return max(pulsePace, t.Keepalive) }

// round is one look at every machine.
type round struct {
	now       time.Time
	beat      bool            // the pulse is due, so every record must be true
	parting   bool            // the broker stops, and announces nothing more
	elsewhere map[string]bool // the machines at brokers that this one does not reach

	pulse    pulse // to write, at the end
	revision int64 // of the pulse that the round has gone by
	updates  []update
	anyone   bool      // is online, or so recorded
	next     time.Time // when the clock alone calls for another
}

// update is a change of one record, with what is announced by it.
type update struct {
	change store.Change
	events []events.Event
}

// reached reports whether a moment has come, and else notes it for the next round.
func (r *round) reached(moment time.Time) bool {
	if moment.After(r.now) && moment.Before(r.next) {
		r.next = moment
	}
	return !moment.After(r.now)
}

// makeRounds makes one whenever links, records or the clock may have changed something, until ctx ends.
func (t *Tracker) makeRounds(ctx context.Context) {
	pace := min(max(roundPace, t.Keepalive/10), t.OfflineAfter/4)
	due := time.NewTicker(pace)
	defer due.Stop()
	var next time.Time
	var led bool
	for last, revision := time.Now(), int64(0); ; last = time.Now() {
		select {
		case <-due.C:
		case <-ctx.Done():
			if led {
				t.part(ctx)
			}
			return
		}
		now, serves := time.Now(), t.Serves()
		current, _ := t.Registry.Revision()
		leads := serves && t.Leads()
		t.mu.Lock()
		if !serves || now.Round(0).Sub(last) > pace+stall { // by the wall clock, which goes on in a suspension
			t.calm = latest(t.calm, now.Add(max(t.OfflineAfter, slowestRedial)))
		}
		idle := !t.changed && !t.failing && current == revision && leads == led && now.Before(next)
		t.changed, t.failing, revision, led = false, t.failing && leads, current, leads
		t.mu.Unlock()
		if idle {
			continue
		}
		r := &round{now: now, next: now.Add(t.pulsePace())}
		if leads {
			t.report(ctx, t.makeRound(ctx, r))
		}
		t.forgetGone()
		next = r.next
	}
}

// part writes when each machine was last seen, to the moment.
func (t *Tracker) part(ctx context.Context) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), partingPatience)
	defer cancel()
	for ctx.Err() == nil {
		if err := t.makeRound(ctx, &round{now: time.Now(), parting: true}); !errors.Is(err, store.ErrConflict) {
			return // without it, the last pulse serves
		}
		time.Sleep(partingPatience / 50) // for the watch to bring the round before
	}
}

func (t *Tracker) report(ctx context.Context, err error) {
	if errors.Is(err, store.ErrConflict) || ctx.Err() != nil { // the watch brings what came between, and so another round
		return
	}
	t.mu.Lock()
	was := t.failing
	t.failing = err != nil
	t.mu.Unlock()
	if err != nil && !was {
		t.Logger.Error("cannot record which machines are online, so those that go offline are announced late", "error", err)
	}
}

func (t *Tracker) makeRound(ctx context.Context, r *round) (err error) {
	if t.Elsewhere != nil {
		if r.elsewhere, err = t.Elsewhere(ctx); err != nil {
			return err
		}
		if len(r.elsewhere) > 0 { // no news comes of those
			r.next = r.now
		}
	}
	t.mu.Lock()
	before := t.pulse
	r.revision, r.pulse = t.revision, pulse{At: before.At}
	gone := maps.Clone(t.records)
	t.mu.Unlock()

	r.beat = r.parting || r.reached(before.At.Add(t.pulsePace())) || before.At.After(r.now)
	t.Registry.Each(func(m *registry.Machine, _ *policy.Roles) {
		delete(gone, m.ID)
		t.mu.Lock()
		defer t.mu.Unlock()
		t.judge(r, m)
	})
	for id := range gone {
		r.updates = append(r.updates, update{change: store.Change{Key: machinePrefix + id}})
	}
	if r.beat && (r.anyone || len(r.updates) > 0) {
		r.pulse = pulse{At: r.now, Stopped: r.parting}
	} else if len(r.updates) == 0 && (!before.Stopped || r.parting) {
		return nil
	}
	return t.write(ctx, r, pulse{At: before.At})
}

// judge adds a machine's update to the round, if one is due.
func (t *Tracker) judge(r *round, m *registry.Machine) {
	old, s := t.records[m.ID], t.seen[m.ID]
	seen, version := t.lastSeen(m, r.now)
	online := s.online || r.elsewhere[m.ID]
	if online && !s.online {
		t.seen[m.ID] = sighting{at: r.now, version: version, excused: s.excused}
	}
	r.anyone = r.anyone || online || old.Online

	now := old
	now.Online, now.Version = online, version
	if !online {
		now.Seen = seen.UnixMilli()
	} else if !old.Online {
		now.Seen = r.now.UnixMilli()
	}
	var happened []events.Event
	if !r.parting {
		happened = t.announce(r, m, &now, seen)
	}
	if now == old {
		return
	}
	// One that has just left, or has yet to return to a broker that has started, is likely to be back before it matters.
	lately := s.at.Add(leavePatience)
	if s.at.IsZero() {
		lately = t.calm
	}
	if happened != nil || r.beat || !old.Online || version != old.Version || r.reached(lately) {
		r.updates = append(r.updates, update{store.Put(machinePrefix+m.ID, now), happened})
	}
}

// announce returns a machine's events, and notes them in its record.
func (t *Tracker) announce(r *round, m *registry.Machine, rec *record, seen time.Time) (happened []events.Event) {
	approved := m.Status(r.now) == protocol.StatusApproved
	switch {
	case m.Revoked:
	case rec.Missed != 0 && (rec.Online || t.isBack(m.ID)):
		rec.Missed = 0
		happened = append(happened, m.Event(events.MachineOnline, "is online again"))
	case rec.Missed == 0 && approved && !rec.Online && r.reached(t.offlineFrom(m, r.now)):
		rec.Missed = r.now.UnixMilli()
		event := m.Event(events.MachineOffline, "is offline; it was last seen at %s", moment(seen))
		event.Data.LastSeen = seen.UTC().Truncate(time.Second)
		happened = append(happened, event)
	}

	from := m.ExpiringFrom(t.CertLifetime)
	if s, known := t.seen[m.ID]; s.online {
		from = latest(from, s.at.Add(renewPatience))
	} else if !known && rec.Missed == 0 { // it may be on its way back
		from = latest(from, t.calm)
	}
	if approved && !m.Expired(r.now) && rec.Expiring != m.ExpiresAt.UnixMilli() && r.reached(from) {
		rec.Expiring = m.ExpiresAt.UnixMilli()
		event := m.Event(events.MachineExpiring, "has not renewed its certificate, and needs approval again after %s", moment(m.ExpiresAt))
		event.Data.ExpiresAt = m.ExpiresAt.UTC()
		happened = append(happened, event)
	}
	return happened
}

func moment(t time.Time) string { return t.UTC().Format("2006-01-02 15:04:05 MST") }

// write moves the pulse only with the last batch, since it speaks for every record that is Online.
func (t *Tracker) write(ctx context.Context, r *round, meanwhile pulse) (err error) {
	for rest, last := r.updates, false; !last; {
		batch := rest[:min(len(rest), batchSize)]
		rest = rest[len(batch):]
		if last = len(rest) == 0; last {
			meanwhile = r.pulse
		}
		changes := []store.Change{store.Put(pulseKey, meanwhile)}
		var happened []events.Event
		for _, u := range batch {
			changes, happened = append(changes, u.change), append(happened, u.events...)
		}
		changes = append(changes, t.Events.Changes(happened)...)
		if r.revision, err = t.Store.Commit(ctx, []store.Condition{{Key: pulseKey, Revision: r.revision}}, changes); err != nil {
			return err
		}
		t.Events.Announce(happened)
	}
	return nil
}

// forgetGone drops the sightings of machines that have no record any more.
func (t *Tracker) forgetGone() {
	t.mu.Lock()
	var absent []string
	for id, s := range t.seen {
		if !s.online {
			absent = append(absent, id)
		}
	}
	t.mu.Unlock()
	gone := slices.DeleteFunc(absent, func(id string) bool { m := t.Registry.Machine(id); return m != nil && !m.Removed })
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, id := range gone {
		if !t.seen[id].online {
			delete(t.seen, id)
		}
	}
}
