package broker

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"

	"github.com/qmesh/qmesh/broker/internal/backup"
	"github.com/qmesh/qmesh/broker/internal/cluster"
	"github.com/qmesh/qmesh/broker/internal/store"
	"github.com/qmesh/qmesh/protocol/host"
)

// installInEtcd copies a store that was built from a backup. It first saves what etcd has, as a backup at keep.
func installInEtcd(ctx context.Context, config Etcd, built, keep string, overwrite bool) (kept string, err error) {
	etcd, err := config.open(ctx)
	if err != nil {
		return "", err
	}
	defer func() { err = errors.Join(err, etcd.Close()) }()
	running, err := cluster.Running(ctx, etcd)
	if err != nil {
		return "", err
	}
	switch records, err := etcd.Count(ctx, ""); {
	case err != nil:
		return "", err
	case running > 0:
		return "", fmt.Errorf("%s in etcd is %w: stop every broker first; one that was killed counts for some seconds more", config.Prefix, host.ErrInUse)
	case records > 0 && !overwrite:
		return "", fmt.Errorf("%s in etcd: %w", config.Prefix, fs.ErrExist)
	case records > 0:
		kept, err = keep, save(ctx, etcd, keep)
		if err != nil {
			return "", err
		}
	}
	from, err := store.OpenBolt(built)
	if err != nil {
		return kept, err
	}
	return kept, errors.Join(store.Replace(ctx, etcd, from), from.Close())
}

func save(ctx context.Context, s store.Store, path string) error {
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	return errors.Join(backup.Write(ctx, file, s), file.Sync(), file.Close())
}
