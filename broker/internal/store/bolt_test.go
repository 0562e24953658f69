package store_test

import (
	"path/filepath"
	"testing"

	"github.com/qmesh/qmesh/broker/internal/store"
	"github.com/qmesh/qmesh/broker/internal/store/storetest"
)

func TestBolt(t *testing.T) {
	t.Parallel()
	storetest.Run(t, func(t *testing.T) func() (store.Store, error) {
		path := filepath.Join(t.TempDir(), "state", "broker.db")
		return func() (store.Store, error) { return store.OpenBolt(path) }
	})
}
