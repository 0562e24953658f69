package vault

import (
	"context"
	"hash/fnv"
	"time"

	"github.com/qmesh/qmesh/broker/internal/policy"
	"github.com/qmesh/qmesh/broker/internal/registry"
	"github.com/qmesh/qmesh/broker/internal/store"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/keyring"
)

// isMember reports whether keys are wrapped for a machine. One whose certificate has run out stays a member, so that
// it finds its keys when it is let in again.
func isMember(m *registry.Machine, now time.Time) bool {
	return m != nil && !m.Revoked && m.Keyring != "" && (m.WasApproved || m.Connected(now))
}

func checkConnected(m *registry.Machine) error {
	if !m.Connected(time.Now()) {
		return protocol.Errorf(protocol.NotApproved, "this machine is not approved")
	}
	return nil
}

// mayRead returns NotAllowed for a log, and NotFound for a secret, that the machine may not read.
func (v *Vault) mayRead(ctx context.Context, m *registry.Machine, s *shelf) error {
	if err := checkConnected(m); err != nil {
		return err
	}
	if s.scope.IsLog() {
		return v.Registry.Roles().MayRead(m.Party(time.Now()), s.scope)
	}
	reads, err := v.isReader(ctx, s, m)
	if err == nil && !reads {
		return protocol.Errorf(protocol.NotFound, "%s has no secret %s", m.Name, s.scope.Name())
	}
	return err
}

func (v *Vault) mayWrite(m *registry.Machine, s *shelf) error {
	if err := checkConnected(m); err != nil {
		return err
	}
	roles, party := v.Registry.Roles(), m.Party(time.Now())
	if !s.scope.IsLog() && !roles.Configured() && s.exists() && s.Creator != m.Member() {
		return protocol.Errorf(protocol.NotAllowed, "the secret %s was created by another machine, and with no roles only that may replace it", s.scope.Name()).
			WithHint("put it there, or start afresh: qmesh admin secret remove %s", s.scope.Name())
	}
	return roles.MayWrite(party, s.scope)
}

// readers returns the machines that should have a scope's keys, by ID. A secret's include those that are not yet members.
func (v *Vault) readers(ctx context.Context, s *shelf) (map[string]*registry.Machine, error) {
	found := make(map[string]*registry.Machine)
	if s.scope.IsLog() {
		v.eachLogReader(s.scope, func(m *registry.Machine) { found[m.Member()] = m })
		return found, nil
	}
	where, err := v.selector(ctx, s)
	if err != nil {
		return nil, err
	}
	return found, store.Visit(ctx, v.Store, s.key(readerFolder), "", func(id string, record reader) (bool, error) {
		if m := v.Registry.MachineOf(id); m != nil && !m.Revoked && (!record.Matched || picks(where, m)) {
			found[id] = m
		}
		return true, nil
	})
}

func (v *Vault) eachLogReader(scope keyring.Scope, visit func(*registry.Machine)) {
	now := time.Now()
	v.Registry.Each(func(m *registry.Machine, roles *policy.Roles) {
		if isMember(m, now) && roles.Reads(m.Party(now), scope) {
			visit(m)
		}
	})
}

// audience is the readers of a log, or the machines that a secret's selector picks.
type audience struct {
	log   keyring.Scope
	where protocol.Selector
}

// readerSets remembers a digest of each audience, for as long as the registry stays as it is.
type readerSets struct {
	revision int64
	until    time.Time // when the first reader that only an auth token lets in is one no more
	digests  map[audience]uint64
}

// readerEpoch changes whenever a log's readers do. The digest alone would hide one that came, was given a writer's key,
// and went, all between two of that writer's syncs.
func (v *Vault) readerEpoch(scope keyring.Scope) uint64 {
	revision, _ := v.Registry.Revision()
	return v.readerDigest(audience{log: scope}) + uint64(revision)
}

func (v *Vault) readerDigest(of audience) uint64 {
	revision, _ := v.Registry.Revision()
	v.mu.Lock()
	sets := v.readerSets
	if sets == nil || sets.revision != revision || len(sets.digests) > 2*(protocol.MaxLogs+protocol.MaxSecrets) || !sets.until.IsZero() && !time.Now().Before(sets.until) {
		sets = &readerSets{revision: revision, digests: make(map[audience]uint64)}
		v.readerSets = sets
	}
	digest, known := sets.digests[of]
	v.mu.Unlock()
	if known {
		return digest
	}
	sum := fnv.New64a() // nobody chooses a machine's ID
	var ends []time.Time
	add := func(m *registry.Machine) {
		_, _ = sum.Write([]byte(m.Member()))
		if !m.WasApproved {
			ends = append(ends, m.AdminUntil)
		}
	}
	if of.log != "" {
		v.eachLogReader(of.log, add)
	} else {
		_, _ = sum.Write([]byte(of.where))
		v.eachPicked(of.where, add)
	}
	v.mu.Lock()
	defer v.mu.Unlock()
	for _, end := range ends {
		if sets.until.IsZero() || end.Before(sets.until) {
			sets.until = end
		}
	}
	sets.digests[of] = sum.Sum64()
	return sum.Sum64()
}
