package state

import (
	"bytes"
	"errors"
	"fmt"

	bolt "go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"

	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/crew"
)

// maxBatch bounds the updates that share a flush, and so the memory of one transaction.
const maxBatch = 128

// Tx reads, and within Update writes, several records as one. It keeps its first fault, after which it finds nothing
// and changes nothing, and View or Update returns that fault.
type Tx struct {
	file    *File
	records *bolt.Bucket
	written bool
	erases  bool
	vital   bool // it may use the reserve, and so may run twice
	err     error
}

// View reads the records as of one moment.
func (f *File) View(read func(*Tx) error) error {
	f.reading.RLock()
	defer f.reading.RUnlock()
	return f.db.View(func(transaction *bolt.Tx) error {
		tx := &Tx{file: f, records: transaction.Bucket(bucket)}
		if err := read(tx); tx.err == nil {
			return err
		}
		return tx.err
	})
}

// update is one caller's part in a transaction.
type update struct {
	change func(*Tx) error
	err    error
	leads  chan bool // true hands it the next batch to write; false says that another has written it
}

// Update returns when the change is durable. Those that come while the disk is busy share the next flush. A change
// that returns an error must not have written yet, or it fails all that share its transaction.
func (f *File) Update(change func(*Tx) error) error {
	own := &update{change: change, leads: make(chan bool, 1)}
	f.mu.Lock()
	f.queue = append(f.queue, own)
	first := len(f.queue) == 1
	f.mu.Unlock()
	if !first {
		if leads := <-own.leads; !leads {
			return own.err
		}
	}
	crew.Gather(func() int { return len(f.waiting()) })
	batch := f.waiting()
	f.write(batch)
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, other := range batch[1:] {
		other.leads <- false
	}
	f.queue = append([]*update(nil), f.queue[len(batch):]...)
	if len(f.queue) > 0 {
		f.queue[0].leads <- true
	}
	return own.err
}

func (f *File) waiting() []*update {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.queue[:min(len(f.queue), maxBatch)]
}

var errNothingWritten = errors.New("nothing was written")

func (f *File) write(batch []*update) {
	f.writing.Lock()
	defer f.writing.Unlock()
	if f.db.IsReadOnly() {
		for _, u := range batch {
			if u.err = f.View(u.change); errors.Is(u.err, bolterrors.ErrTxNotWritable) {
				u.err = f.fail(u.err)
			}
		}
		return
	}
	unwritten, erases := f.commit(batch)
	if len(unwritten) > 0 && f.spendReserve() {
		_, erases = f.commit(unwritten)
	}
	if erases {
		f.remnants = true
		if err := f.erase(); err != nil {
			_ = f.fail(err) // the changes stand all the same, and Run tries again
		}
	}
}

// commit gives each update its result. If the disk is full, it returns those that are vital.
func (f *File) commit(batch []*update) (vital []*update, erases bool) {
	decided, id := false, 0
	err := f.db.Update(func(transaction *bolt.Tx) error {
		id = transaction.ID()
		result := errNothingWritten
		for _, u := range batch {
			tx := &Tx{file: f, records: transaction.Bucket(bucket)}
			u.err = u.change(tx)
			if tx.err != nil || u.err != nil && tx.written {
				return errors.Join(tx.err, u.err)
			}
			if tx.written {
				result, erases = nil, erases || tx.erases
			}
			if tx.vital {
				vital = append(vital, u)
			}
		}
		decided = true
		return result
	})
	switch {
	case err == nil:
		f.flushes.Add(1)
		return nil, erases
	case errors.Is(err, errNothingWritten):
		return nil, false
	case decided:
		// After a failure of the very last sync the change can be read, and so a second try would find nothing to do.
		if !isFull(err) && !f.isCramped() || f.shows(id) {
			vital = nil
		}
		f.remnants, err = true, f.fail(err)
	default:
		vital, err = nil, fmt.Errorf("writing %s: %w", f.path, err)
	}
	for _, u := range batch {
		u.err = err
	}
	return vital, false
}

func (f *File) shows(id int) (shown bool) {
	return f.db.View(func(tx *bolt.Tx) error { shown = tx.ID() == id; return nil }) != nil || shown
}

// Erase has what the transaction deletes or replaces gone from the file by the time that Update returns, and not only
// out of reach. Such a change works on a full disk too, for which it may be run a second time.
func (tx *Tx) Erase() { tx.erases, tx.vital = true, true }

// Flushes counts the transactions that were written.
func (f *File) Flushes() int64 { return f.flushes.Load() }

// Has reports whether there is a record.
func (tx *Tx) Has(key string) bool { return tx.err == nil && tx.records.Get([]byte(key)) != nil }

// Read returns a record, or the zero value if there is none.
func Read[T any](tx *Tx, key string) (record T) {
	if stored := tx.records.Get([]byte(key)); stored != nil && tx.err == nil {
		record, tx.err = decode[T](tx.file, []byte(key), stored)
	}
	return record
}

// Keys returns what follows the prefix in up to limit keys, from behind prefix+after, in order.
func (tx *Tx) Keys(prefix, after string, limit int) (rests []string) {
	cursor := tx.records.Cursor()
	key, _ := cursor.Seek([]byte(prefix + after + "\x00"))
	for ; tx.err == nil && len(rests) < limit && bytes.HasPrefix(key, []byte(prefix)); key, _ = cursor.Next() {
		rests = append(rests, string(key[len(prefix):]))
	}
	return rests
}

// Write puts a record.
func Write[T any](tx *Tx, key string, record T) {
	if tx.err == nil {
		tx.written, tx.err = true, put(tx.records, []byte(key), protocol.Marshal(record))
	}
}

// Delete removes a record, and reports whether there was one.
func (tx *Tx) Delete(key string) bool {
	if !tx.Has(key) {
		return false
	}
	tx.written, tx.err = true, errors.Join(tx.records.SetSequence(tx.records.Sequence()-1), tx.records.Delete([]byte(key)))
	return true
}

// Each visits what follows the prefix in each key. It may change any record.
func (tx *Tx) Each(prefix string, visit func(rest string)) {
	const page = 1024
	for rests := tx.Keys(prefix, "", page); len(rests) > 0; rests = tx.Keys(prefix, rests[len(rests)-1], page) {
		for _, rest := range rests {
			visit(rest)
		}
	}
}

// DeleteAll removes the records under a prefix.
func (tx *Tx) DeleteAll(prefix string) {
	tx.Each(prefix, func(rest string) { tx.Delete(prefix + rest) })
}
