package signin

import (
	"context"
	"errors"
	"time"

	"github.com/qmesh/qmesh/broker/internal/store"
)

// lapse is when a passing record ends. That holds whether or not clean-up has run.
type lapse struct {
	ExpiresAt time.Time `cbor:"1,keyasint"`
}

func (l lapse) live() bool { return time.Now().Before(l.ExpiresAt) }

func lapseIn(span time.Duration) lapse { return lapse{time.Now().Add(span)} }

// CleanUp deletes what has lapsed, and rotates the signing key when that is due.
func (s *Service) CleanUp(ctx context.Context) error {
	swept := s.sweep(ctx)
	_, err := s.rotateIfDue(ctx)
	return errors.Join(swept, err)
}

func (s *Service) sweep(ctx context.Context) error {
	var doomed []store.Change
	var unchanged []store.Condition
	flush := func() error {
		_, err := s.Store.Commit(ctx, unchanged, doomed)
		doomed, unchanged = nil, nil
		if errors.Is(err, store.ErrConflict) {
			return nil // the next clean-up takes them
		}
		return err
	}
	err := store.Each(ctx, s.Store, PassingPrefix, "", func(entry store.Entry) (bool, error) {
		record, err := store.Decode[lapse](entry)
		if err == nil && !record.live() {
			doomed = append(doomed, store.Change{Key: entry.Key})
			unchanged = append(unchanged, store.Condition{Key: entry.Key, Revision: entry.Revision})
		}
		if len(doomed) == store.MaxChanges {
			err = flush()
		}
		return true, err
	})
	if err != nil || doomed == nil {
		return err
	}
	return flush()
}
