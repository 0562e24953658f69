package accounts

import (
	"context"
	"crypto/sha256"
	"encoding/hex"

	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/localapi/server"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/pki"
	"github.com/qmesh/qmesh/sidecar/internal/state"
)

const (
	loginPrefix = "login/"
	// maxLogins bounds those of one account.
	maxLogins = 256
	tokenSize = 32
)

type loginRecord struct {
	Hash    string `cbor:"1,keyasint"`
	Account string `cbor:"2,keyasint"`
	Epoch   string `cbor:"3,keyasint"`
}

type login struct {
	loginRecord
	public *server.Login
	end    context.CancelFunc
}

func hashToken(token string) string {
	sum := sha256.Sum256([]byte(token))
	return hex.EncodeToString(sum[:])
}

func (b *Book) remember(r loginRecord) {
	a := b.accounts[r.Account]
	l := &login{loginRecord: r, public: &server.Login{Account: b.describe(a), AccountID: a.ID}}
	l.public.Context, l.end = context.WithCancel(context.Background())
	b.logins[r.Hash] = l
}

// sweepLogins drops those whose account is gone or has a new password.
func (b *Book) sweepLogins() {
	for hash, l := range b.logins {
		if b.accounts[l.Account].Epoch != l.Epoch {
			l.end()
			delete(b.logins, hash)
			_ = b.state.Delete(loginPrefix + hash) // it is void either way, and the next start tries again
		}
	}
}

// Login implements server.Accounts.
func (b *Book) Login(app server.App, proof localapi.Proof) (localapi.Login, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	a, err := b.find(proof.Name)
	if err == nil {
		err = b.verify(app, a, proof)
	}
	if err != nil {
		return localapi.Login{}, err
	}
	open := 0
	for _, l := range b.logins {
		if l.Account == a.Name {
			open++
		}
	}
	if open >= maxLogins {
		return localapi.Login{}, protocol.Errorf(protocol.TooLarge, "an account has at most %d logins", maxLogins).
			WithHint("log some out, or end them all with: qmesh account password %s", a.Name)
	}
	token := pki.NewID(tokenSize)
	r := loginRecord{Hash: hashToken(token), Account: a.Name, Epoch: a.Epoch}
	if err := state.Put(b.state, loginPrefix+r.Hash, r); err != nil {
		return localapi.Login{}, err
	}
	b.remember(r)
	return localapi.Login{Token: token}, nil
}

// Authenticate implements server.Accounts.
func (b *Book) Authenticate(token string) (*server.Login, error) {
	hash := hashToken(token)
	b.mu.Lock()
	defer b.mu.Unlock()
	if l := b.logins[hash]; l != nil {
		return l.public, nil
	}
	return nil, protocol.Errorf(protocol.Unauthenticated, "the login's token is wrong, or the login has ended").
		WithHint("run: qmesh account login NAME; or, to go on without one: qmesh account logout")
}

// Logout implements server.Accounts.
func (b *Book) Logout(token string) error {
	hash := hashToken(token)
	b.mu.Lock()
	defer b.mu.Unlock()
	if err := b.state.Delete(loginPrefix + hash); err != nil {
		return err
	}
	if l := b.logins[hash]; l != nil {
		l.end()
		delete(b.logins, hash)
	}
	return nil
}
