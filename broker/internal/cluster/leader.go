package cluster

import (
	"cmp"
	"context"
	"strings"

	"github.com/qmesh/qmesh/broker/internal/store"
	"github.com/qmesh/qmesh/protocol"
)

// Leads reports whether this broker does the work that one does for all: it has run the longest of those that can. For a
// moment two may think so, so that work must be conditional, or bear repeating.
func (c *Cluster) Leads() bool {
	if c.leaving.Load() || c.Etcd.Away() {
		return false
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	own := c.members[c.Address]
	for address, m := range c.members {
		older := cmp.Or(m.StartedAt.Compare(own.StartedAt), strings.Compare(address, c.Address)) < 0
		if older && !m.Leaving && (protocol.Build{Revision: m.Revision}).KnowsSites() {
			return false
		}
	}
	return own.Instance == c.instance
}

// Elsewhere returns the IDs of the machines that etcd lists at the brokers to which this one has no trunk.
func (c *Cluster) Elsewhere(ctx context.Context) (map[string]bool, error) {
	var unreached []string
	c.mu.Lock()
	for address := range c.members {
		if out := c.dialled[address]; out != nil && !out.isUp() {
			unreached = append(unreached, machinePrefix+address+"/")
		}
	}
	c.mu.Unlock()
	ids := make(map[string]bool)
	for _, prefix := range unreached {
		err := store.Each(ctx, c.Etcd, prefix, "", func(entry store.Entry) (bool, error) {
			ids[entry.Key[len(prefix):]] = true
			return true, nil
		})
		if err != nil {
			return nil, err
		}
	}
	return ids, nil
}
