package vault

import (
	"path/filepath"
	"slices"
	"testing"

	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol/keyring"
	"github.com/qmesh/qmesh/sidecar/internal/state"
)

func TestAPutAndASyncMayStoreInEitherOrder(t *testing.T) {
	t.Parallel()
	file, err := state.Open(filepath.Join(t.TempDir(), "sidecar.db"))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = file.Close() })
	var announced []uint64
	h := &holdings{Vault: New(Config{State: file, SecretReady: func(s localapi.Secret) { announced = append(announced, s.Version) }}), ctx: t.Context()}
	h.secrets.syncer = h.keep(h.syncSecrets)
	const scope = keyring.Secrets + "tls"
	for _, step := range []struct {
		name               string
		version, keeps     uint64
		escrow, isEscrowed bool
	}{
		{"a sync overtakes the put", 1, 1, false, false},
		{"that put", 1, 1, true, true},
		{"the next put", 2, 2, true, true},
		{"a sync follows it", 2, 2, false, true},
		{"another machine's version", 3, 3, false, false},
		{"an older one", 2, 3, true, false},
	} {
		if err := h.storeSecret(scope, heldSecret{Version: step.version, Signed: new(keyring.Signed), Escrow: step.escrow, Assigned: true}); err != nil {
			t.Fatal(err)
		}
		if held, err := h.secret(scope); err != nil || held.Version != step.keeps || held.Escrow != step.isEscrowed {
			t.Fatalf("after %s: version %d, escrow %t, error %v", step.name, held.Version, held.Escrow, err)
		}
	}
	if !slices.Equal(announced, []uint64{1, 2, 3}) {
		t.Fatalf("the versions that were announced: %v", announced)
	}
}
