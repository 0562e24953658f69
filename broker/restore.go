package broker

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/qmesh/qmesh/broker/internal/audit"
	"github.com/qmesh/qmesh/broker/internal/backup"
	"github.com/qmesh/qmesh/broker/internal/registry"
	"github.com/qmesh/qmesh/broker/internal/signin"
	"github.com/qmesh/qmesh/broker/internal/store"
	"github.com/qmesh/qmesh/protocol/host"
)

// Restored says what Restore has done.
type Restored struct {
	// Taken is when the backup was made. What changed later is lost, revocations too.
	Taken time.Time
	// Replaced is where the state from before is kept, if there was any.
	Replaced string
	// ApproveOff counts the provisioning tokens that approved machines, and no longer do.
	ApproveOff int
}

// Restore makes a backup the state of a broker, or of a whole cluster, that is stopped. It builds the new state beside the old, so a backup
// that is refused changes nothing. Without overwrite, existing state gives an error that matches fs.ErrExist.
func Restore(ctx context.Context, config Config, from io.Reader, overwrite bool) (done Restored, err error) {
	path := filepath.Join(config.StateDir, storeFile)
	draft, err := host.Draft(path)
	if err != nil {
		return done, err
	}
	// The store makes its own file, under a name that Draft has shown to be free and writable.
	if err := os.Remove(draft); err != nil {
		return done, err
	}
	defer os.Remove(draft)
	if done, err = build(ctx, config, draft, from); err != nil {
		return done, err
	}
	aside := path + ".replaced-" + time.Now().UTC().Format("20060102T150405.000")
	if config.clustered() {
		done.Replaced, err = installInEtcd(ctx, config.Cluster.Etcd, draft, aside+".backup", overwrite)
		return done, err
	}
	release, err := host.LockDatabase(path)
	switch {
	case errors.Is(err, fs.ErrNotExist):
	case err != nil:
		return done, err
	case !overwrite:
		release()
		return done, fmt.Errorf("%s: %w", path, fs.ErrExist)
	default:
		defer release()
		done.Replaced = aside
		if err := os.Link(path, done.Replaced); err != nil {
			return done, err
		}
	}
	if err := os.Rename(draft, path); err != nil {
		return done, err
	}
	return done, host.SyncFolder(path)
}

func build(ctx context.Context, config Config, path string, from io.Reader) (done Restored, err error) {
	s, err := store.OpenBolt(path)
	if err != nil {
		return done, err
	}
	defer func() { err = errors.Join(err, s.Close()) }()
	if done.Taken, err = backup.Load(ctx, from, s, signin.PassingPrefix); err != nil {
		return done, err
	}
	if err := store.CheckFormat(ctx, s, "the backup"); err != nil {
		return done, err
	}
	unlocked, _, err := config.unlock(ctx, s, false)
	if err != nil {
		return done, err
	}
	records := registry.New(registry.Config{Store: unlocked, Audit: audit.New(s, slog.New(slog.DiscardHandler))})
	ctx, stop := context.WithCancel(ctx)
	g, ctx := errgroup.WithContext(ctx)
	g.Go(func() error { return records.Run(ctx, noObserver{}) })
	if err = records.Loaded(ctx); err == nil {
		for _, token := range records.Tokens() {
			if token.Approves() {
				done.ApproveOff++
			}
		}
		err = records.NoteRestore(ctx, done.Taken)
	}
	stop()
	if cause := g.Wait(); cause != nil {
		return done, cause
	}
	return done, err
}

type noObserver struct{}

func (noObserver) MachineChanged(string) {}
func (noObserver) RolesChanged()         {}
