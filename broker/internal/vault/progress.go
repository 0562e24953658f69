package vault

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"time"

	"github.com/qmesh/qmesh/broker/internal/store"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol/keyring"
)

const (
	// progressPace is how often a broker stores how far its readers have got, if they have moved.
	progressPace = 5 * time.Second
	// progressParting bounds what that adds to a stop. A reader says it again on its next link.
	progressParting = 250 * time.Millisecond
)

// progress is the record of how far a reader of a log has got.
type progress struct {
	Changes uint64    `cbor:"1,keyasint,omitempty"`
	At      time.Time `cbor:"2,keyasint"` // when it said so
}

// noteProgress takes a sidecar's word for what it has stored. One that does not confirm that is taken to store what it is told of.
func (c *Client) noteProgress(s *shelf, query keyring.LogSync, told int) {
	changes := query.Listed
	if !query.Confirms {
		changes += uint64(told)
	}
	v, at := c.vault, place{s.Generation, min(changes, s.Position.Count)}
	v.mu.Lock()
	defer v.mu.Unlock()
	if last, known := c.reached[s.scope]; !s.exists() || known && last == at {
		return
	}
	if c.reached == nil || len(c.reached) >= maxSubscriptions {
		c.reached = make(map[keyring.Scope]place)
	}
	c.reached[s.scope] = at
	v.moved[s.key(progressFolder+c.id)] = progress{at.changes, time.Now()}
	nudge(v.moving)
}

// place is how far a link has said that its machine is in a log.
type place struct{ generation, changes uint64 }

// keepProgress runs until ctx ends.
func (v *Vault) keepProgress(ctx context.Context) {
	for ctx.Err() == nil {
		select {
		case <-v.moving:
		case <-ctx.Done():
		}
		select {
		case <-time.After(progressPace):
		case <-v.parted: // its machine may go on at another broker, whose word must be the last
		case <-ctx.Done():
		}
		v.storeProgress(ctx)
	}
	parting, cancel := context.WithTimeout(context.WithoutCancel(ctx), progressParting)
	defer cancel()
	v.storeProgress(parting)
}

// storeProgress keeps in memory what the store does not take, which says for itself why.
func (v *Vault) storeProgress(ctx context.Context) {
	v.mu.Lock()
	moved := maps.Clone(v.moved)
	v.mu.Unlock()
	ctx, batch := store.Bulk(ctx), store.Batch{Store: v.Store}
	var err error
	for key, record := range moved {
		if err = batch.Add(ctx, store.Put(key, record)); err != nil {
			break
		}
	}
	if err != nil || batch.Flush(ctx) != nil {
		nudge(v.moving)
		return
	}
	v.mu.Lock()
	defer v.mu.Unlock()
	maps.DeleteFunc(v.moved, func(key string, record progress) bool { return moved[key] == record })
}

// Log describes a log, with each of its readers in the order of their IDs.
func (v *Vault) Log(ctx context.Context, scope keyring.Scope) (log localapi.LogProgress, err error) {
	s, err := v.openLog(ctx, scope)
	if err != nil {
		return log, err
	}
	if !s.exists() {
		return log, errMissing(scope)
	}
	found, err := v.survey(ctx, s)
	if err != nil {
		return log, err
	}
	v.mu.Lock()
	moved := maps.Clone(v.moved) // before the store is read, to which these may be on their way
	v.mu.Unlock()
	stored := make(map[string]progress)
	err = store.Visit(ctx, v.Store, s.key(progressFolder), "", func(member string, record progress) (bool, error) {
		stored[member] = record
		return true, nil
	})
	log = localapi.LogProgress{StoredLog: describeLog(s, found)}
	for member, m := range found.readers {
		record := cmp.Or(moved[s.key(progressFolder+member)], stored[member])
		record.Changes = min(record.Changes, log.Changes)
		log.Progress = append(log.Progress, localapi.ReaderProgress{
			Reader: describeReader(m.ID, m.Name, found.pending[member] == 0), Online: v.Online(member),
			Changes: record.Changes, Behind: log.Changes - record.Changes, SyncedAt: record.At.UTC().Truncate(time.Second),
		})
	}
	slices.SortFunc(log.Progress, func(a, b localapi.ReaderProgress) int { return cmp.Compare(a.MachineID, b.MachineID) })
	return log, err
}
