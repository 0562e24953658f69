//go:build system

package meshtest

import (
	"crypto/rand"
	"encoding/base64"
	"os"
	"path/filepath"
	"testing"

	"github.com/qmesh/qmesh/broker"
	"github.com/qmesh/qmesh/broker/etcdtest"
)

// MasterKeyFile returns the path of a new master key.
func MasterKeyFile(t testing.TB) string {
	t.Helper()
	path, key := filepath.Join(Folder(t), "master.key"), make([]byte, 32)
	_, _ = rand.Read(key)
	Must(t, os.WriteFile(path, []byte(base64.StdEncoding.EncodeToString(key)), 0o600))
	return path
}

// OnEtcd makes every broker that it tunes serve the same new mesh.
func OnEtcd(t testing.TB, etcd *etcdtest.Etcd) func(*broker.Config) {
	t.Helper()
	key, prefix := MasterKeyFile(t), "/"+rand.Text()
	return func(c *broker.Config) {
		e := &c.Cluster.Etcd
		c.MasterKeyFile, e.Prefix, e.Endpoints, e.CAFile, e.CertFile, e.KeyFile = key, prefix, etcd.Endpoints(), etcd.CAFile, etcd.CertFile, etcd.KeyFile
	}
}
