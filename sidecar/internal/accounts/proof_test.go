package accounts

import (
	"crypto/ed25519"
	"errors"
	"path/filepath"
	"testing"
	"testing/synctest"
	"time"

	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/localapi/server"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/pki"
	"github.com/qmesh/qmesh/sidecar/internal/access"
	"github.com/qmesh/qmesh/sidecar/internal/state"
)

func TestChallengesExpireAndFailuresAreForgiven(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		expect := func(got, want error) {
			t.Helper()
			if !errors.Is(got, want) {
				t.Fatalf("got %v, want %v", got, want)
			}
		}
		file, err := state.Open(filepath.Join(t.TempDir(), "state.db"))
		expect(err, nil)
		defer func() { expect(file.Close(), nil) }()
		book, err := Open(file, new(access.Rules))
		expect(err, nil)
		public, key, err := ed25519.GenerateKey(nil)
		expect(err, nil)
		app := server.App{UID: 1000}
		_, err = book.Create(app, localapi.NewAccount{Name: "till", Password: localapi.Password{Salt: pki.NewSalt(), PublicKey: public}})
		expect(err, nil)
		loginAfter := func(delay time.Duration, subject string) error {
			c, err := book.Challenge(app, "till")
			expect(err, nil)
			time.Sleep(delay)
			_, err = book.Login(app, localapi.Proof{Name: "till", Challenge: c.Challenge, Signature: pki.Prove(key, pki.AccountSubject(subject), c.Challenge)})
			return err
		}
		expect(loginAfter(time.Minute, "till"), protocol.InvalidToken)
		expect(loginAfter(59*time.Second, "till"), nil)
		for range 5 {
			expect(loginAfter(0, "other"), protocol.Unauthenticated)
		}
		expect(loginAfter(14*time.Second, "till"), protocol.Busy)
		expect(loginAfter(2*time.Second, "till"), nil)
	})
}
