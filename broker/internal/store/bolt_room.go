package store

import (
	"errors"
	"math"
	"os"
	"path/filepath"
	"sync"

	bolt "go.etcd.io/bbolt"
	"golang.org/x/sys/unix"

	"github.com/qmesh/qmesh/protocol"
)

const (
	// The reserve grows with the file, whose transactions then rewrite larger pages and a longer list of free ones.
	leastReserve, mostReserve = 1 << 20, 64 << 20
	reserveShare              = 8
	// pathCost covers the pages above a transaction's records, and splitCost the most that a record's own leave unused.
	pathCost, splitCost = 64 << 10, 8 << 10
	// leastRoom is the room beside the reserve under which a disk counts as full.
	leastRoom = 512 << 10
)

// diskRoom keeps a reserve on the disk, as blocks that are allocated to the file past its last page. Unlike a file that
// is deleted at need, they are never free for another program to take first.
type diskRoom struct {
	file *os.File

	mu      sync.Mutex
	end     int64 // of the last page
	free    int64 // in the pages before it
	held    int64 // how far the file has blocks
	refused int64 // the cost of the last commit that found no room, until there is that much
}

func openDiskRoom(db *bolt.DB) (*diskRoom, error) {
	file, err := os.OpenFile(db.Path(), os.O_WRONLY, 0)
	if err != nil {
		return nil, err
	}
	var stat unix.Stat_t
	d := &diskRoom{file: file}
	if err := errors.Join(unix.Fstat(int(file.Fd()), &stat), d.measure(db)); err != nil {
		return nil, errors.Join(err, file.Close())
	}
	// A copy of the file may have holes. A disk that is too full to fill them is no reason not to start.
	if held := max(d.end, stat.Blocks*512); !errors.Is(d.allocate(0, held), errors.ErrUnsupported) {
		d.held = held
	}
	d.gather(d.end + d.reserve())
	return d, nil
}

func (d *diskRoom) close() error {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.file.Close()
}

// measure follows each commit. No reader lasts, so the pages that wait for readers count as free.
func (d *diskRoom) measure(db *bolt.DB) error {
	return db.View(func(tx *bolt.Tx) error {
		stats := db.Stats()
		d.mu.Lock()
		defer d.mu.Unlock()
		d.end, d.free = tx.Size(), int64(stats.FreePageN+stats.PendingPageN)*int64(db.Info().PageSize)
		return nil
	})
}

func (d *diskRoom) reserve() int64 { return min(leastReserve+d.end/reserveShare, mostReserve) }

func (d *diskRoom) allocate(from, to int64) error {
	for {
		if err := unix.Fallocate(int(d.file.Fd()), unix.FALLOC_FL_KEEP_SIZE, from, to-from); !errors.Is(err, unix.EINTR) {
			return err
		}
	}
}

// available returns the disk's free bytes. One that does not tell has no known limit.
func (d *diskRoom) available() int64 {
	var stat unix.Statfs_t
	if unix.Fstatfs(int(d.file.Fd()), &stat) != nil || stat.Blocks == 0 {
		return math.MaxInt32
	}
	return int64(stat.Bavail * uint64(stat.Bsize))
}

// gather gives the file blocks up to an offset, or as many as there are, and returns the bytes past the last page. Where
// the file system allocates nothing ahead, its free space stands in for them.
func (d *diskRoom) gather(offset int64) (tail int64) {
	if d.held = max(d.held, d.end); d.held >= offset {
		return d.held - d.end
	}
	offset += pathCost // so that the next commits need no system call
	err := d.allocate(d.held, offset)
	if errors.Is(err, errors.ErrUnsupported) {
		return d.available()
	}
	if err != nil {
		offset = min(offset, d.held+d.available())
		err = d.allocate(d.held, offset)
	}
	if err == nil {
		d.held = offset
	}
	return d.held - d.end
}

// fits leaves everyday commits half of the reserve. Free pages count for only half of what is kept, since they are
// scattered, and some records need a row of them.
func (d *diskRoom) fits(p priority, cost int64) bool {
	kept := d.reserve()
	tail := d.gather(d.end + cost + kept)
	if p == everyday {
		kept /= 2
	}
	return p == vital || tail >= kept/2 && tail+d.free >= kept+cost
}

// admit refuses a commit that would take room which is kept for more urgent ones.
func (d *diskRoom) admit(p priority, changes []Change) error {
	cost := int64(pathCost)
	for _, change := range changes {
		cost += int64(Size(change) + min(Size(change), splitCost))
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.fits(p, cost) {
		return nil
	}
	d.refused = cost
	return d.errFull(p.refusal())
}

func (d *diskRoom) health() Health {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.refused > 0 && d.fits(bulk, d.refused) {
		d.refused = 0
	}
	if d.refused > 0 || d.available()+max(d.held-d.end, 0)+d.free < d.reserve()+leastRoom {
		return Health{Full, d.errFull(protocol.BrokerUnreachable)}
	}
	return Health{State: Sound}
}

func (d *diskRoom) errFull(code protocol.Code) *protocol.Error {
	return protocol.Errorf(code, "the broker's disk is full, and the last room is kept for revoking").
		WithHint("on the broker, free space on the disk of %s, or remove logs: qmesh admin log list", filepath.Dir(d.file.Name()))
}
