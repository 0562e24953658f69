package store

import (
	"cmp"
	"context"
	"slices"
	"strings"
	"sync"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"

	"github.com/qmesh/qmesh/protocol"
)

const (
	// sizeLag is how long a write may take to show in etcd's size. etcd gathers them for 100 ms.
	sizeLag = 300 * time.Millisecond
	// A bulk commit asks for the size again after sizeFresh, since other brokers write too. After sizeStale it is unknown.
	sizeFresh, sizeStale = 100 * time.Millisecond, 5 * time.Second
	// keyCost is what etcd adds to a record.
	keyCost = 128
)

// etcdRoom keeps the last of etcd's quota for the more urgent commits. Past the quota etcd takes none at all. Every
// write counts, since what it replaces stays as history.
type etcdRoom struct {
	measuring chan struct{} // a lock

	mu         sync.Mutex
	configured int64
	status     *pb.StatusResponse // the last that came
	measured   time.Time
	failure    error   // of the last try
	writing    int64   // the cost of the commits under way
	recent     []spent // those that the status may lack
	refused    int64   // the cost of the last bulk commit that found no room, until there is that much
}

type spent struct {
	at   time.Time
	cost int64
}

// SetQuota tells that of etcd's database, if it is not the default.
func (e *Etcd) SetQuota(bytes int64) {
	e.room.mu.Lock()
	defer e.room.mu.Unlock()
	e.room.configured = bytes
}

// Inspect implements Store.
func (e *Etcd) Inspect(ctx context.Context) {
	r := &e.room
	select {
	case r.measuring <- struct{}{}:
		defer func() { <-r.measuring }()
	case <-ctx.Done():
		return
	}
	if r.age() < sizeFresh || e.Away() {
		return
	}
	// The client's own Status dials one member afresh. This goes to any that answers, and all have the same records.
	maintenance, asked := pb.NewMaintenanceClient(e.client.ActiveConnection()), time.Now()
	status, err := within(ctx, readPatience, func(ctx context.Context) (*pb.StatusResponse, error) {
		return maintenance.Status(ctx, new(pb.StatusRequest))
	})
	r.note(asked, status, err)
}

func (r *etcdRoom) age() time.Duration {
	r.mu.Lock()
	defer r.mu.Unlock()
	return time.Since(r.measured)
}

func (r *etcdRoom) note(asked time.Time, status *pb.StatusResponse, err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.failure = err; err == nil {
		r.status, r.measured = status, asked
		r.recent = slices.DeleteFunc(r.recent, func(s spent) bool { return asked.Sub(s.at) > sizeLag })
	}
}

// admit refuses a commit that would take room which is kept for more urgent ones. Done follows the commit.
func (r *etcdRoom) admit(p priority, changes []Change) (done func(), err error) {
	cost := int64(Size(changes...)/8*9 + keyCost*len(changes))
	r.mu.Lock()
	defer r.mu.Unlock()
	switch p {
	case bulk:
		if refusal := r.checkBulk(cost); refusal != nil {
			r.refused = cost
			return nil, refusal
		}
	case everyday:
		if refusal := r.checkEveryday(); refusal != nil {
			return nil, refusal
		}
	case vital:
	}
	r.writing += cost
	return func() {
		r.mu.Lock()
		defer r.mu.Unlock()
		r.writing -= cost
		if time.Since(r.measured) < sizeStale { // else nothing would empty the list
			r.recent = append(r.recent, spent{time.Now(), cost})
		}
	}, nil
}

// checkBulk fails closed. The file counts beside what is in use, since it is what etcd holds against its quota, and a
// large record may find no row of free pages in it.
func (r *etcdRoom) checkBulk(cost int64) *protocol.Error {
	if time.Since(r.measured) >= sizeStale {
		return protocol.Errorf(protocol.BrokerUnreachable, "etcd does not tell its size, so logs and secrets are refused: %v", cmp.Or(r.failure, context.DeadlineExceeded)).
			WithHint("let the broker's user, and any proxy before etcd, make the call Maintenance.Status")
	}
	cost += r.writing
	for _, s := range r.recent {
		cost += s.cost
	}
	quota := min(r.configured, cmp.Or(r.status.DbSizeQuota, r.configured))
	switch {
	case r.status.DbSizeInUse+cost >= quota/4*3:
		return protocol.Errorf(protocol.TooLarge, "etcd has used three quarters of its quota of %v, and the rest is kept for machines' records", protocol.Size(quota)).
			WithHint("compact etcd's history, or remove logs; if its quota is higher, set cluster.etcd.quota")
	case r.status.DbSize+cost >= quota/8*7:
		return protocol.Errorf(protocol.TooLarge, "etcd's file is near its quota of %v, and the rest is kept for machines' records", protocol.Size(quota)).
			WithHint("defragment each member: etcdctl defrag")
	}
	return nil
}

// checkEveryday refuses only on good evidence, since machines need their renewals. etcd tells its quota from 3.6 on. A
// file that is past the configured one shows that the true one is higher.
func (r *etcdRoom) checkEveryday() *protocol.Error {
	if time.Since(r.measured) >= sizeStale {
		return nil
	}
	quota := cmp.Or(r.status.DbSizeQuota, r.configured)
	if r.status.DbSize > quota || r.status.DbSizeInUse < quota/16*15 {
		return nil
	}
	return protocol.Errorf(protocol.BrokerUnreachable, "etcd is nearly at its quota of %v, and the last room is kept for revoking", protocol.Size(quota)).
		WithHint("compact etcd's history; if its quota is higher, set cluster.etcd.quota")
}

func errNoSpace() *protocol.Error {
	return protocol.Errorf(protocol.BrokerUnreachable, "etcd is at its quota, and takes no change").WithHint("compact and defragment it, and disarm its alarm")
}

// Report implements Store. An etcd that is away is the cluster's to judge, since calls go on for a time.
func (e *Etcd) Report() Health {
	r := &e.room
	r.mu.Lock()
	defer r.mu.Unlock()
	if e.Away() || r.failure == nil && time.Since(r.measured) >= sizeStale {
		return Health{State: Sound}
	}
	if slices.ContainsFunc(r.status.GetErrors(), func(alarm string) bool { return strings.Contains(alarm, pb.AlarmType_NOSPACE.String()) }) {
		return Health{Full, errNoSpace()}
	}
	if cause := r.checkEveryday(); cause != nil {
		return Health{Full, cause}
	}
	if cause := r.checkBulk(r.refused); cause != nil {
		return Health{Low, cause}
	}
	r.refused = 0
	return Health{State: Sound}
}
