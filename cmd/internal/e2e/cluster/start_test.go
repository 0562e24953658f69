//go:build system

package cluster

import (
	"errors"
	"fmt"
	"io/fs"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/qmesh/qmesh/broker"
	"github.com/qmesh/qmesh/broker/etcdtest"
	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol/host"
)

func TestBrokersThatStartTogetherMakeOneCA(t *testing.T) {
	t.Parallel()
	etcd := etcdtest.New(t, 1)
	yaml := clusterYAML(etcd.Credentials, "", etcd.Endpoints()...) + "master_key_file: " + meshtest.MasterKeyFile(t)
	f, pins := fleet{t: t}, make(map[string]bool)
	for range 4 {
		f.brokers = append(f.brokers, meshtest.NewBroker(t, yaml))
	}
	for _, b := range f.brokers {
		b.Spawn()
	}
	f.isWhole()
	for _, b := range f.brokers {
		_, pin, _ := strings.Cut(meshtest.Decode[localapi.ProvisionToken](b.Do(http.MethodPost, tokens, "")).Join, "?pin=")
		pins[pin] = true
	}
	meshtest.Equal(t, "there is one pin", len(pins) == 1 && !pins[""], true)
}

func TestABrokerThatCannotJoinSaysWhy(t *testing.T) {
	t.Parallel()
	etcd := etcdtest.New(t, 1)
	good, other, address := etcd.Credentials, etcdtest.NewCredentials(t, etcd.Host), etcd.Members[0].Address
	key, sound := "master_key_file: "+meshtest.MasterKeyFile(t), clusterYAML(good, "", address)
	meshtest.NewBroker(t, sound+key).Start().Kill()
	refused := make(map[*meshtest.Process]string)
	for _, c := range []struct{ yaml, words string }{
		{sound, "a cluster needs one"},
		{sound + "master_key_file: " + meshtest.MasterKeyFile(t), "holds another key"},
		{sound + key + "\nstorage_quota: 2GiB", "leave room in etcd"},
		{clusterYAML(etcdtest.Credentials{CAFile: other.CAFile, CertFile: good.CertFile, KeyFile: good.KeyFile}, "", address) + key, "check ca_file"},
		{clusterYAML(etcdtest.Credentials{CAFile: good.CAFile}, "", address) + key, "check cert_file"},
		{clusterYAML(etcdtest.Credentials{CAFile: good.CAFile, CertFile: other.CertFile, KeyFile: other.KeyFile}, "", address) + key, "check cert_file"},
		{clusterYAML(etcdtest.Credentials{}, "", address) + key, "expects TLS"},
		{clusterYAML(good, "", meshtest.FreeAddress(t)) + key, "connection refused"},
	} {
		b := meshtest.NewBroker(t, c.yaml)
		b.Spawn()
		refused[b] = c.words
	}
	for b, words := range refused {
		meshtest.Equal(t, "it fails", b.Wait() != 0, true)
		meshtest.Contains(t, b.Log.String(), words)
	}
}

func TestABackupMovesAMeshIntoEtcdAndBack(t *testing.T) {
	t.Parallel()
	const secret, sales = "/v1/secrets/tls", "/v1/logs/sales/changes"
	onEtcd := meshtest.OnEtcd(t, etcdtest.New(t, 1))
	mesh := meshtest.New(t, onEtcd, func(c *broker.Config) { c.Cluster.Etcd.Endpoints = nil })
	office, shop := mesh.Pair(meshtest.Echo)
	id, large := shop.Status().ID, strings.Repeat("x", 1<<20)
	office.Do(http.MethodPut, secret, large).OK()
	backUp := func() string { return mesh.Do(http.MethodGet, "/v1/admin/backup", "").OK().Body }
	restore := func(backup string, overwrite bool) (broker.Restored, error) {
		return broker.Restore(t.Context(), mesh.Config, strings.NewReader(backup), overwrite)
	}
	changes := 0
	goesOn := func(newcomer string) {
		t.Helper()
		mesh.Start()
		meshtest.Until(t, "calls work again", func() bool { return office.Call("shop/print", "").Succeeded() })
		shop.Do(http.MethodPost, "/v1/renew", "").OK()
		meshtest.Equal(t, "the shop's ID", shop.Status().ID, id)
		late := mesh.Join(newcomer, nil)
		mesh.Do(http.MethodPut, "/v1/admin/secrets/tls/machines/"+newcomer, "").OK()
		meshtest.Until(t, "a newcomer reads the secret", func() bool { return late.Do(http.MethodGet, secret, "").Body == large })
		office.Do(http.MethodPost, sales+"?doc=day", newcomer).OK()
		changes++
		meshtest.Until(t, "a newcomer reads the whole log", func() bool {
			return len(meshtest.Decode[localapi.ChangeList](late.Do(http.MethodGet, sales, "")).Changes) == changes
		})
		late.Stop()
	}

	backup := backUp()
	mesh.Stop()
	onEtcd(&mesh.Config)
	_, err := broker.New(t.Context(), mesh.Config, broker.Options{})
	meshtest.Contains(t, fmt.Sprint(err), "restore its backup into etcd")
	_, err = restore(backup, false)
	meshtest.Must(t, err)
	goesOn("first")

	_, err = restore(backup, true)
	meshtest.Equal(t, "it is refused while a broker runs", errors.Is(err, host.ErrInUse), true)
	mesh.Stop()
	_, err = restore(backup, false)
	meshtest.Equal(t, "it is refused over records, unasked", errors.Is(err, fs.ErrExist), true)
	done, err := restore(backup, true)
	meshtest.Must(t, err)
	mesh.Start()
	meshtest.Equal(t, "the machines in the old backup", len(mesh.Machines()), 2)
	mesh.Stop()
	replaced, err := os.ReadFile(done.Replaced)
	meshtest.Must(t, err)
	_, err = restore(string(replaced), true)
	meshtest.Must(t, err)
	goesOn("second")

	backup = backUp()
	mesh.Stop()
	mesh.Config.Cluster.Etcd.Endpoints, mesh.Config.StateDir = nil, filepath.Join(meshtest.Folder(t), "state")
	_, err = restore(backup, false)
	meshtest.Must(t, err)
	goesOn("third")
	meshtest.Equal(t, "the machines", len(mesh.Machines()), 5)
}
