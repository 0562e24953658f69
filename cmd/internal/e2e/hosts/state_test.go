package hosts

import (
	"bytes"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	bolt "go.etcd.io/bbolt"

	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/protocol/host"
)

// onBothDaemons gives a test each daemon, running, with a machine named "shop" in its state file.
func onBothDaemons(t *testing.T, test func(t *testing.T, p *meshtest.Process, program, file string)) {
	t.Helper()
	for _, name := range []string{"broker", "sidecar"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			p := meshtest.NewBroker(t, "").Start()
			if shop := p.Join("shop", ""); name == "sidecar" {
				p = shop
			}
			test(t, p, "qmesh-"+name, filepath.Join(p.Folder, "state", name+".db"))
		})
	}
}

func read(t *testing.T, file string) []byte {
	t.Helper()
	content, err := os.ReadFile(file)
	meshtest.Must(t, err)
	return content
}

// refusesState checks that a daemon stops with these words, and leaves its file alone.
func refusesState(t *testing.T, p *meshtest.Process, program, file string, words ...string) {
	t.Helper()
	before := read(t, file)
	result := meshtest.Run(t, "", program, "--config", p.ConfigFile())
	meshtest.Contains(t, result.Stderr, append(words, file)...)
	if result.Status == 0 || strings.Contains(result.Stderr, "goroutine ") || !bytes.Equal(read(t, file), before) {
		t.Fatalf("it succeeded, panicked or changed the file: %+v", result)
	}
}

func TestADamagedDatabaseIsNamedAndLeftAlone(t *testing.T) {
	t.Parallel()
	onBothDaemons(t, func(t *testing.T, p *meshtest.Process, program, file string) {
		p.Kill()
		good, page := read(t, file), os.Getpagesize()
		for name, damaged := range map[string][]byte{
			"empty":         {},
			"text":          bytes.Repeat([]byte("not a database\n"), len(good)/15),
			"cut short":     good[:4*page],
			"head zeroed":   append(make([]byte, 2*page), good[2*page:]...),
			"pages zeroed":  append(bytes.Clone(good[:2*page]), make([]byte, len(good)-2*page)...),
			"pages of ones": append(bytes.Clone(good[:2*page]), bytes.Repeat([]byte{0xff}, len(good)-2*page)...),
			"a bit flipped": bytes.ReplaceAll(good, []byte("shop"), []byte("shoq")),
		} {
			t.Log(name)
			meshtest.Must(t, os.WriteFile(file, damaged, 0o600))
			refusesState(t, p, program, file, "damaged", "restore")
		}
		meshtest.Must(t, os.WriteFile(file, good, 0o600))
		p.Start()
	})
}

func TestANewerFormatIsRefusedByName(t *testing.T) {
	t.Parallel()
	onBothDaemons(t, func(t *testing.T, p *meshtest.Process, program, file string) {
		p.Kill()
		db, err := bolt.Open(file, 0o600, nil)
		meshtest.Must(t, err)
		meshtest.Must(t, db.Update(func(tx *bolt.Tx) error {
			key := []byte("format")
			return tx.ForEach(func(_ []byte, bucket *bolt.Bucket) error {
				if bucket.Get(key) == nil {
					return nil
				}
				value, err := host.Unprotect(key, bytes.Clone(bucket.Get(key)))
				if err != nil {
					return err
				}
				value[len(value)-1] = '9'
				return bucket.Put(key, host.Protect(key, value))
			})
		}))
		meshtest.Must(t, db.Close())
		refusesState(t, p, program, file, "format version 9", "upgrade")
	})
}

func TestASecondDaemonIsToldInUse(t *testing.T) {
	t.Parallel()
	onBothDaemons(t, func(t *testing.T, p *meshtest.Process, program, file string) {
		config := string(read(t, p.ConfigFile()))
		otherState := strings.ReplaceAll(config, "/state", "/second")
		second := map[string]string{file: config, p.Path: otherState}
		if p.Address != "" {
			second[p.Address], second[p.Path] = otherState, strings.ReplaceAll(otherState, p.Address, meshtest.FreeAddress(t))
		}
		for taken, text := range second {
			path := filepath.Join(p.Folder, "second.yaml")
			meshtest.Must(t, os.WriteFile(path, []byte(text), 0o600))
			result := meshtest.Run(t, "", program, "--config", path)
			meshtest.Equal(t, "the exit status", result.Status, 1)
			meshtest.Contains(t, result.Stderr, taken+" is in use")
			p.Dial()
		}
	})
}

func TestStateIsPrivateAndSIGTERMLeavesNoSocket(t *testing.T) {
	t.Parallel()
	onBothDaemons(t, func(t *testing.T, p *meshtest.Process, program, file string) {
		socketMode := map[string]os.FileMode{"qmesh-broker": 0o600, "qmesh-sidecar": 0o660}[program]
		for path, want := range map[string]os.FileMode{file: 0o600, filepath.Dir(file): 0o700, p.Path: socketMode} {
			info, err := os.Stat(path)
			meshtest.Must(t, err)
			meshtest.Equal(t, path, info.Mode().Perm(), want)
		}
		p.Signal(syscall.SIGTERM)
		meshtest.Equal(t, "the exit status", p.Wait(), 0)
		_, err := os.Stat(p.Path)
		meshtest.Equal(t, "the socket is gone", os.IsNotExist(err), true)
	})
}
