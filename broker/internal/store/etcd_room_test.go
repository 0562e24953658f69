package store

import (
	"errors"
	"testing"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"

	"github.com/qmesh/qmesh/protocol"
)

func TestWhatEtcdsRoomAdmits(t *testing.T) {
	t.Parallel()
	const mib = 1 << 20
	used := func(inUse, file, quota int64) *pb.StatusResponse {
		return &pb.StatusResponse{DbSizeInUse: inUse * mib, DbSize: file * mib, DbSizeQuota: quota * mib}
	}
	for name, c := range map[string]struct {
		status         *pb.StatusResponse
		age            time.Duration
		bulk, everyday error
	}{
		"room":                           {status: used(10, 10, 0)},
		"no size was ever told":          {bulk: protocol.BrokerUnreachable},
		"the size is old":                {status: used(10, 10, 0), age: sizeStale, bulk: protocol.BrokerUnreachable},
		"three quarters":                 {status: used(48, 48, 0), bulk: protocol.TooLarge},
		"a large file":                   {status: used(10, 60, 0), bulk: protocol.TooLarge},
		"etcd's own quota is lower":      {status: used(25, 25, 32), bulk: protocol.TooLarge},
		"nearly full":                    {status: used(61, 61, 0), bulk: protocol.TooLarge, everyday: protocol.BrokerUnreachable},
		"etcd's own quota is higher":     {status: used(61, 61, 128), bulk: protocol.TooLarge},
		"the file shows that it is, too": {status: used(70, 70, 0), bulk: protocol.TooLarge},
	} {
		r := etcdRoom{configured: 64 * mib}
		if c.status != nil {
			r.note(time.Now().Add(-c.age), c.status, nil)
		}
		r.note(time.Now(), nil, errors.New("no status"))
		for p, want := range map[priority]error{bulk: c.bulk, everyday: c.everyday, vital: nil} {
			if _, err := r.admit(p, []Change{{Key: "k", Value: []byte("v")}}); !errors.Is(err, want) {
				t.Errorf("%s, priority %d: got %v, want %v", name, p, err, want)
			}
		}
	}
}
