package vault

import (
	"bytes"
	"crypto/rand"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"testing"

	bolt "go.etcd.io/bbolt"

	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/host"
	"github.com/qmesh/qmesh/protocol/keyring"
)

func stateFile(m *meshtest.Machine) string { return filepath.Join(m.Config.StateDir, "sidecar.db") }

func stateSize(m *meshtest.Machine) int64 {
	m.T.Helper()
	info, err := os.Stat(stateFile(m))
	meshtest.Must(m.T, err)
	return info.Size()
}

// storedRecord reads from the file of a machine, which it stops for that.
func storedRecord[T any](mesh *meshtest.Mesh, m *meshtest.Machine, key string) (record T) {
	m.T.Helper()
	stop(mesh, m)
	defer start(m)
	db, err := bolt.Open(stateFile(m), 0o600, &bolt.Options{ReadOnly: true})
	meshtest.Must(m.T, err)
	defer db.Close()
	meshtest.Must(m.T, db.View(func(tx *bolt.Tx) error {
		value, err := host.Unprotect([]byte(key), tx.Bucket([]byte("sidecar")).Get([]byte(key)))
		if err == nil {
			record, err = protocol.Unmarshal[T](value)
		}
		return err
	}))
	return record
}

// traces are stretches of bytes in a machine's state.
type traces [][]byte

func (all traces) left(m *meshtest.Machine) (count int) {
	m.T.Helper()
	files, err := filepath.Glob(filepath.Join(m.Config.StateDir, "*"))
	meshtest.Must(m.T, err)
	var content []byte
	for _, file := range files {
		part, _ := os.ReadFile(file) // a draft may have gone meanwhile
		content = append(content, part...)
	}
	for _, trace := range all {
		if bytes.Contains(content, trace) {
			count++
		}
	}
	return count
}

func secretTraces(mesh *meshtest.Mesh, m *meshtest.Machine) traces {
	m.T.Helper()
	held := storedRecord[struct {
		Signed keyring.Signed `cbor:"2,keyasint"`
		Key    []byte         `cbor:"3,keyasint"`
	}](mesh, m, "vault/secret/tls")
	item, err := held.Signed.Item()
	meshtest.Must(m.T, err)
	all := append(traces{held.Key}, slices.Collect(slices.Chunk(item.Ciphertext[:len(item.Ciphertext)/512*512], 512))...)
	meshtest.Equal(m.T, "the traces that the search finds", all.left(m), len(all))
	return all
}

type identityRecord struct {
	Key     []byte `cbor:"1,keyasint"`
	Keyring struct {
		Private map[int][]byte `cbor:"1,keyasint"`
	} `cbor:"8,keyasint"`
}

func noise(size int) string {
	data := make([]byte, size)
	_, _ = rand.Read(data)
	return string(data)
}

func TestASecretThatEndsLeavesNoTrace(t *testing.T) {
	t.Parallel()
	for name, end := range map[string]func(mesh *meshtest.Mesh, till *meshtest.Machine){
		"unassigned": func(mesh *meshtest.Mesh, _ *meshtest.Machine) {
			mesh.Do(http.MethodDelete, "/v1/admin/secrets/tls/machines/web", "").OK()
		},
		"removed": func(mesh *meshtest.Mesh, _ *meshtest.Machine) {
			mesh.Do(http.MethodDelete, "/v1/admin/secrets/tls", "").OK()
		},
		"replaced": func(_ *meshtest.Mesh, till *meshtest.Machine) { put(till, "", "second") },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			mesh, value := meshtest.New(t), noise(20<<10)
			till, web := mesh.Join("till", nil), mesh.Join("web", nil)
			put(till, "", value)
			assign(mesh, "web", http.StatusOK)
			holds(web, 1, value)
			old := secretTraces(mesh, web)
			end(mesh, till)
			meshtest.Until(t, "nothing of it is left", func() bool { return old.left(web) == 0 })
		})
	}
}

func TestAResetAnswersOnceNothingIsLeft(t *testing.T) {
	t.Parallel()
	mesh := meshtest.New(t)
	till := mesh.Join("till", nil)
	put(till, "", noise(20<<10))
	send(till.Socket, "tea")
	id := storedRecord[identityRecord](mesh, till, "identity")
	old := append(secretTraces(mesh, till), id.Key, []byte("vault/log/sales"))
	for _, key := range id.Keyring.Private {
		old = append(old, key)
	}
	meshtest.Equal(t, "the traces before", old.left(till), len(old))
	till.Do(http.MethodPost, "/v1/reset", "").OK()
	meshtest.Equal(t, "the traces after", old.left(till), 0)
}

func TestAnOldKeyAndARemovedAccountLeaveNoTrace(t *testing.T) {
	t.Parallel()
	mesh := meshtest.New(t)
	till := mesh.Join("till", nil)
	password := localapi.Password{Salt: []byte(noise(16)), PublicKey: []byte(noise(32))}
	till.Do(http.MethodPost, "/v1/accounts", meshtest.JSON(localapi.NewAccount{Name: "clerk", Password: password})).OK()
	key, account := traces{storedRecord[identityRecord](mesh, till, "identity").Key}, traces{password.Salt, password.PublicKey}
	meshtest.Equal(t, "the traces before", key.left(till)+account.left(till), 3)
	till.Do(http.MethodPost, "/v1/renew", "").OK()
	meshtest.Equal(t, "the traces of the old key", key.left(till), 0)
	till.Do(http.MethodDelete, "/v1/accounts/clerk", "").OK()
	meshtest.Equal(t, "the traces of the account", account.left(till), 0)
}

func TestTheSpaceOfALogComesBack(t *testing.T) {
	t.Parallel()
	mesh := meshtest.New(t)
	till := mesh.Join("till", nil)
	put(till, "", "kept")
	for _, drop := range []func(){
		func() { mesh.Do(http.MethodDelete, "/v1/admin/logs/sales", "").OK() },
		func() { till.Do(http.MethodDelete, sales, "").OK() },
	} {
		send(till.Socket, noise(1<<20), noise(1<<20), noise(1<<20))
		meshtest.Equal(t, "the file has grown", stateSize(till) > 3<<20, true)
		drop()
		meshtest.Until(t, "the file shrinks", func() bool { return stateSize(till) <= 256<<10 })
	}
	stop(mesh, till)
	start(till)
	holds(till, 1, "kept")
}

// A kill can come between a deletion and its erasure, or while the file is copied. Earlier releases erased nothing.
func TestAStartErasesWhatWasLeft(t *testing.T) {
	t.Parallel()
	mesh := meshtest.New(t)
	till := mesh.Join("till", nil)
	stop(mesh, till)
	old := traces{[]byte(noise(32)), []byte(noise(32))}
	db, err := bolt.Open(stateFile(till), 0o600, nil)
	meshtest.Must(t, err)
	key := []byte("dropped")
	meshtest.Must(t, db.Update(func(tx *bolt.Tx) error { return tx.Bucket([]byte("sidecar")).Put(key, bytes.Repeat(old[0], 2000)) }))
	meshtest.Must(t, db.Update(func(tx *bolt.Tx) error { return tx.Bucket([]byte("sidecar")).Delete(key) }))
	meshtest.Must(t, db.Close())
	meshtest.Must(t, os.WriteFile(stateFile(till)+".draft123", old[1], 0o600))
	meshtest.Equal(t, "the traces before", old.left(till), 2)
	start(till)
	meshtest.Until(t, "nothing is left", func() bool { return old.left(till) == 0 })
}
