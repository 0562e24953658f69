//go:build system

package cluster

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/qmesh/qmesh/broker/etcdtest"
	"github.com/qmesh/qmesh/cmd/internal/meshtest"
)

// fleet is three broker processes on an etcd of three members, and machines that know all the brokers.
type fleet struct {
	t        *testing.T
	etcd     *etcdtest.Etcd
	brokers  []*meshtest.Process
	toEtcd   map[*meshtest.Process][]*meshtest.Relay // one for each member
	machines []*meshtest.Machine
}

func clusterYAML(credentials etcdtest.Credentials, settings string, endpoints ...string) string {
	return fmt.Sprintf("cluster: {etcd: {endpoints: [%s], ca_file: %q, cert_file: %q, key_file: %q}, %s}\n",
		strings.Join(endpoints, ", "), credentials.CAFile, credentials.CertFile, credentials.KeyFile, settings)
}

// newFleet starts the brokers together, on an empty etcd.
func newFleet(t *testing.T, maxStale string) *fleet {
	t.Helper()
	f, key := &fleet{t: t, etcd: etcdtest.New(t, 3), toEtcd: make(map[*meshtest.Process][]*meshtest.Relay)}, meshtest.MasterKeyFile(t)
	var addresses []string
	for i := range 3 {
		var relays []*meshtest.Relay
		var endpoints []string
		for j, member := range f.etcd.Members {
			relays = append(relays, meshtest.NewRelayAt(t, fmt.Sprintf("%s:73%d%d", f.etcd.Host, i, j), member.Address))
			endpoints = append(endpoints, relays[j].Address)
		}
		b := meshtest.NewBroker(t, clusterYAML(f.etcd.Credentials, "max_stale: "+maxStale, endpoints...)+"master_key_file: "+key)
		f.brokers, f.toEtcd[b], addresses = append(f.brokers, b), relays, append(addresses, b.Address)
	}
	for _, b := range f.brokers {
		b.Spawn()
	}
	f.isWhole()
	for i := range 4 {
		admin := meshtest.Mesh{Socket: f.brokers[i%3].Socket}
		f.machines = append(f.machines, admin.Join(fmt.Sprint("m", i), nil, via(addresses...)))
	}
	return f
}

func (f *fleet) isWhole() {
	f.t.Helper()
	var admins []*meshtest.Socket
	for _, b := range f.brokers {
		meshtest.Until(f.t, "the broker is healthy", func() bool { return b.Do("GET", "/v1/health", "").Succeeded() })
		admins = append(admins, b.Socket)
	}
	allServe(admins...)
}

// victim returns a broker that has a machine, and one of the others.
func (f *fleet) victim() (victim, other *meshtest.Process) {
	address := f.machines[0].Status().Broker
	i := slices.IndexFunc(f.brokers, func(b *meshtest.Process) bool { return b.Address == address })
	return f.brokers[i], f.brokers[(i+1)%len(f.brokers)]
}

func (f *fleet) cutFromEtcd(b *meshtest.Process) (mend func()) {
	for _, relay := range f.toEtcd[b] {
		relay.Stop()
	}
	return func() {
		for i, relay := range f.toEtcd[b] {
			f.toEtcd[b][i] = meshtest.NewRelayAt(f.t, relay.Address, f.etcd.Members[i].Address)
		}
	}
}
