package vault

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/qmesh/qmesh/broker/internal/store"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol/keyring"
)

// each visits up to limit logs or secrets, in the order of their names.
func (v *Vault) each(ctx context.Context, kind keyring.Scope, after string, limit int, visit func(*shelf, survey) error) error {
	return store.Visit(ctx, v.Store, headPrefix+string(kind), after, func(name string, h head) (bool, error) {
		s := &shelf{head: h, scope: kind + keyring.Scope(name)}
		if !s.exists() {
			return true, nil
		}
		found, err := v.survey(ctx, s)
		limit--
		if err == nil {
			err = visit(s, found)
		}
		return limit > 0, err
	})
}

// describeReaders returns all, or only those that lack a key, by name.
func (found survey) describeReaders(all bool) []localapi.Reader {
	readers := []localapi.Reader{}
	for id, m := range found.readers {
		if reader := describeReader(m.ID, m.Name, found.pending[id] == 0); all || found.pending[id] > 0 {
			readers = append(readers, reader)
		}
	}
	slices.SortFunc(readers, func(a, b localapi.Reader) int {
		return cmp.Or(cmp.Compare(a.Machine, b.Machine), cmp.Compare(a.MachineID, b.MachineID))
	})
	return readers
}

func describeReader(id, name string, ready bool) localapi.Reader {
	reader := localapi.Reader{Machine: name, MachineID: id, State: localapi.WrapPending}
	if ready {
		reader.State = localapi.WrapReady
	}
	return reader
}

// Logs describes up to limit logs.
func (v *Vault) Logs(ctx context.Context, after string, limit int) (logs []localapi.StoredLog, err error) {
	err = v.each(ctx, keyring.Logs, after, limit, func(s *shelf, found survey) error {
		logs = append(logs, describeLog(s, found))
		return nil
	})
	return logs, err
}

func describeLog(s *shelf, found survey) localapi.StoredLog {
	return localapi.StoredLog{
		Name: s.scope.Name(), Changes: s.Position.Count, Bytes: s.Bytes, Keys: found.keys, Readers: len(found.readers),
		Pending: found.describeReaders(false), UpdatedAt: s.UpdatedAt.UTC().Truncate(time.Second),
	}
}

// StoredSecrets describes up to limit secrets.
func (v *Vault) StoredSecrets(ctx context.Context, after string, limit int) (secrets []localapi.StoredSecret, err error) {
	err = v.each(ctx, keyring.Secrets, after, limit, func(s *shelf, found survey) error {
		secret, err := v.describeSecret(ctx, s, found)
		secrets = append(secrets, secret)
		return err
	})
	return secrets, err
}

func (v *Vault) describeSecret(ctx context.Context, s *shelf, found survey) (localapi.StoredSecret, error) {
	escrow, noEscrow := v.Store.Get(ctx, s.wrapKey(s.KeyID, keyring.Escrow))
	where, noSelector := v.selector(ctx, s)
	creator, noCreator := v.Registry.Member(ctx, s.Creator)
	return localapi.StoredSecret{
		Name: s.scope.Name(), Version: s.Version, Creator: creator.Name, Escrow: escrow.Revision != 0, Where: where,
		Readers: found.describeReaders(true), UpdatedAt: s.UpdatedAt.UTC().Truncate(time.Second),
	}, cmp.Or(noEscrow, noSelector, noCreator)
}
