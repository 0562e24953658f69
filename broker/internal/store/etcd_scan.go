package store

import (
	"context"
	"errors"
	"iter"

	"go.etcd.io/etcd/api/v3/mvccpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"
)

const (
	// A page has at most so many entries. They may have a mebibyte each, and etcd cannot bound an answer's bytes, so
	// a page is sized by the one before, and shrinks if it does not come in time.
	pageEntries = 128
	pageShrink  = 8
	// wideRange is the most keys that a range may have before the next is narrower.
	wideRange = 8 * pageEntries
)

// cursor reads the keys under a prefix page by page. Whatever a request's limit, etcd counts all the keys of its range, so
// asking for "the rest" each time takes quadratic time. Instead a range ends with the keys that start like the last
// one read: with one more byte of it after a range that was wide, and one fewer after a range that is used up.
type cursor struct {
	etcd     *Etcd
	prefix   string
	from     string
	stem     string // what the keys of the next range start with
	size     int    // of the next page
	revision int64  // what to read as of, or 0 for the moment of each page
	done     bool
}

func (e *Etcd) cursor(prefix, after string) *cursor {
	return &cursor{etcd: e, prefix: e.prefix + prefix, stem: e.prefix + prefix, from: e.prefix + max(prefix, after+"\x00"), size: pageEntries}
}

// next returns a page, which may be empty before the last.
func (c *cursor) next(ctx context.Context, limit int) (*clientv3.GetResponse, error) {
	end, size := clientv3.GetPrefixRangeEnd(c.stem), c.size
	resp, err := ask(ctx, c.etcd, readAttempts, func(ctx context.Context) (*clientv3.GetResponse, error) {
		count := min(limit, size)
		size = max(count/pageShrink, 1)
		return c.etcd.client.Get(ctx, c.from, clientv3.WithRange(end), clientv3.WithLimit(int64(count)), clientv3.WithRev(c.revision))
	})
	if err != nil {
		return nil, err
	}
	bytes := 1
	for _, kv := range resp.Kvs {
		bytes += len(kv.Value)
	}
	if len(resp.Kvs) > 0 {
		c.size = min(max(len(resp.Kvs)*pageBytes/bytes, 1), pageEntries)
	}
	switch {
	case resp.More:
		last := string(resp.Kvs[len(resp.Kvs)-1].Key)
		if c.from = last + "\x00"; resp.Count > wideRange {
			c.stem = last[:min(len(c.stem)+1, len(last))]
		}
	case c.stem == c.prefix:
		c.done = true
	default:
		c.from, c.stem = end, c.stem[:len(c.stem)-1]
	}
	return resp, nil
}

// Pages implements Store.
func (e *Etcd) Pages(ctx context.Context, prefix, after string) iter.Seq2[[]Entry, error] {
	return func(yield func([]Entry, error) bool) {
		// The first page is small, since the reader may want no more.
		for c, limit := e.cursor(prefix, after), pageEntries/4; !c.done; limit = pageEntries {
			resp, err := c.next(ctx, limit)
			if err != nil {
				yield(nil, err)
				return
			}
			var entries []Entry
			for _, kv := range resp.Kvs {
				entries = append(entries, e.entry(kv))
			}
			if entries != nil && !yield(entries, nil) {
				return
			}
		}
	}
}

// walk visits up to limit records, all as of the revision that it returns.
func (e *Etcd) walk(ctx context.Context, prefix, after string, limit int, visit func(*mvccpb.KeyValue) error) (revision int64, err error) {
	c := e.cursor(prefix, after)
	for !c.done && limit > 0 {
		resp, err := c.next(ctx, limit)
		if err != nil {
			return 0, err
		}
		if limit -= len(resp.Kvs); c.revision == 0 {
			c.revision = resp.Header.Revision
		}
		for _, kv := range resp.Kvs {
			if err := visit(kv); err != nil {
				return 0, err
			}
		}
	}
	return c.revision, nil
}

// isGone reports whether a read asked for a moment that etcd has compacted, or has lost in a restore.
func isGone(err error) bool {
	return errors.Is(err, rpctypes.ErrCompacted) || errors.Is(err, rpctypes.ErrFutureRev)
}

func (e *Etcd) scan(ctx context.Context, prefix, after string, limit int) (update Update, err error) {
	for err = rpctypes.ErrCompacted; isGone(err); { // between two pages
		update = Update{Snapshot: true}
		update.Revision, err = e.walk(ctx, prefix, after, limit, func(kv *mvccpb.KeyValue) error {
			update.Entries = append(update.Entries, e.entry(kv))
			return nil
		})
	}
	return update, err
}

// Scan implements Store.
func (e *Etcd) Scan(ctx context.Context, prefix, after string, limit int) ([]Entry, error) {
	update, err := e.scan(ctx, prefix, after, limit)
	return update.Entries, err
}

// Snapshot implements Store. It leaves out what hangs on a lease, and fails if etcd compacts its moment away.
func (e *Etcd) Snapshot(ctx context.Context, visit func(Entry) error) error {
	_, err := e.walk(ctx, "", "", everything, func(kv *mvccpb.KeyValue) error {
		if kv.Lease != 0 {
			return nil
		}
		return visit(e.entry(kv))
	})
	return err
}
