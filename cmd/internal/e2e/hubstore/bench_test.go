//go:build system

package hubstore

import (
	"fmt"
	"io"
	"net/http"
	"slices"
	"testing"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/qmesh/qmesh/broker/etcdtest"
	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/protocol"
)

// BenchmarkManyKeysInEtcd fails if four times the keys cost etcd over six times the processor time.
func BenchmarkManyKeysInEtcd(b *testing.B) {
	const few, many, bound = 50_000, 200_000, 6
	for b.Loop() {
		small, large := etcdCosts(b, few), etcdCosts(b, many)
		for job, cost := range large {
			ratio := cost.Seconds() / small[job].Seconds()
			b.ReportMetric(ratio, job+"-ratio")
			b.Logf("%s: %v for %d keys, %v for %d", job, small[job], few, cost, many)
			if ratio > bound {
				b.Errorf("%s costs %.1f times as much; the bound is %d", job, ratio, bound)
			}
		}
	}
}

// etcdCosts returns etcd's processor time for each job, with an audit log of so many events.
func etcdCosts(b *testing.B, events int) map[string]time.Duration {
	etcd := etcdtest.New(b, 1)
	defer etcd.Kill()
	mesh, client := meshtest.New(b, meshtest.OnEtcd(b, etcd)), etcd.Client()
	defer mesh.Stop()
	first := time.Now().AddDate(-1, 0, 0)
	key := func(i int) string {
		return fmt.Sprintf("%s/audit/%016x0000", mesh.Config.Cluster.Etcd.Prefix, first.Add(time.Duration(i)*time.Minute).UnixNano())
	}
	event := string(protocol.Marshal(map[int]string{2: "approve", 4: "ok"}))
	var puts []clientv3.Op
	for i := range events {
		puts = append(puts, clientv3.OpPut(key(i), event))
	}
	for batch := range slices.Chunk(puts, 128) {
		_, err := client.Txn(b.Context()).Then(batch...).Commit()
		meshtest.Must(b, err)
	}

	costs, before := make(map[string]time.Duration), etcd.ProcessorTime()
	resp, err := mesh.Open(b.Context(), http.MethodGet, backup, nil)
	meshtest.Must(b, err)
	defer resp.Body.Close()
	size, err := io.Copy(io.Discard, resp.Body)
	meshtest.Must(b, err)
	meshtest.Equal(b, "the backup has them", size > int64(events*len(event)), true)
	costs["backup"] = etcd.ProcessorTime() - before

	mesh.Stop()
	mesh.Config.AuditRetention, before = protocol.Duration(30*24*time.Hour), etcd.ProcessorTime()
	mesh.Start()
	for end := time.Now().Add(10 * time.Minute); ; time.Sleep(200 * time.Millisecond) {
		last, err := client.Get(b.Context(), key(events-1))
		meshtest.Must(b, err)
		if last.Count == 0 {
			break
		}
		meshtest.Equal(b, "the clean-up ends in time", time.Now().Before(end), true)
	}
	costs["start-and-clean-up"] = etcd.ProcessorTime() - before
	return costs
}
