// Package accounts keeps the local accounts, which tell apart the apps and people that share one Unix user. Of a
// password it stores only a public key, and of a login only a hash, so the file is no way in.
package accounts

import (
	"cmp"
	"crypto/ed25519"
	"sync"

	"golang.org/x/time/rate"

	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/localapi/server"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/pki"
	"github.com/qmesh/qmesh/sidecar/internal/access"
	"github.com/qmesh/qmesh/sidecar/internal/state"
)

const (
	accountPrefix = "account/"
	// maxPerUser bounds the accounts that one user makes, and maxAccounts those of all unprivileged users together.
	maxPerUser  = 256
	maxAccounts = 4096
)

// maker is the Unix user who made an account. A container's root is not the host's.
type maker struct {
	UID       uint32 `cbor:"1,keyasint"`
	Container bool   `cbor:"2,keyasint,omitempty"`
}

func makerOf(app server.App) maker { return maker{UID: app.UID, Container: app.Container} }

type account struct {
	Name      string `cbor:"1,keyasint"`
	ID        string `cbor:"2,keyasint"` // so that a later account of the same name inherits nothing
	Maker     maker  `cbor:"3,keyasint"`
	Trusted   bool   `cbor:"4,keyasint,omitempty"`
	Salt      []byte `cbor:"5,keyasint,omitempty"`
	PublicKey []byte `cbor:"6,keyasint,omitempty"`
	// Epoch is new with each password. A login from another is void, so one write ends them all.
	Epoch string `cbor:"7,keyasint"`
}

// Book implements server.Accounts.
type Book struct {
	state *state.File
	rules *access.Rules

	mu         sync.Mutex
	accounts   map[string]account
	logins     map[string]*login // by the hash of the token
	challenges map[maker][]challenge
	failures   map[attempt]*rate.Limiter
}

// Open reads the accounts and their logins.
func Open(file *state.File, rules *access.Rules) (*Book, error) {
	b := &Book{
		state: file, rules: rules, accounts: make(map[string]account), logins: make(map[string]*login),
		challenges: make(map[maker][]challenge), failures: make(map[attempt]*rate.Limiter),
	}
	accounts, err := state.List[account](file, accountPrefix)
	if err != nil {
		return nil, err
	}
	for _, a := range accounts {
		b.accounts[a.Name] = a
	}
	records, err := state.List[loginRecord](file, loginPrefix)
	for _, r := range records {
		b.remember(r)
	}
	b.sweepLogins()
	return b, err
}

func (b *Book) describe(a account) localapi.Account {
	by := b.rules.Name(server.App{UID: a.Maker.UID, Container: a.Maker.Container})
	return localapi.Account{Name: a.Name, HasPassword: a.PublicKey != nil, CreatedBy: by, Trusted: a.Trusted}
}

// Create implements server.Accounts. Rules apply only to an account that a privileged user has made, so taking a name
// gains nothing, also before a rule mentions it.
func (b *Book) Create(app server.App, order localapi.NewAccount) (localapi.Account, error) {
	if err := cmp.Or(protocol.CheckName("account name", order.Name), checkPassword(&order.Password)); err != nil {
		return localapi.Account{}, err
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	own := 0
	for _, a := range b.accounts {
		if a.Maker == makerOf(app) {
			own++
		}
	}
	switch taken, exists := b.accounts[order.Name]; {
	case !app.Privileged && b.rules.Mentions(order.Name):
		return localapi.Account{}, protocol.Errorf(protocol.NotAllowed, "a rule names the account %s, so only root may make it", order.Name).
			WithHint("run the command with sudo, and give the account a password")
	case exists:
		return localapi.Account{}, protocol.Errorf(protocol.Conflict, "the account %s exists, made by %s", order.Name, b.describe(taken).CreatedBy).
			WithHint("choose another name, or run: qmesh account remove %s", order.Name)
	case own >= maxPerUser || len(b.accounts) >= maxAccounts && !app.Privileged:
		return localapi.Account{}, protocol.Errorf(protocol.TooLarge, "a user makes at most %d accounts, and a machine has %d", maxPerUser, maxAccounts)
	}
	return b.store(account{Name: order.Name, ID: pki.NewID(16), Maker: makerOf(app), Trusted: app.Privileged}, order.Password)
}

func checkPassword(p *localapi.Password) error {
	if len(p.Salt)+len(p.PublicKey) == 0 {
		*p = localapi.Password{}
	} else if len(p.Salt) != pki.SaltSize || len(p.PublicKey) != ed25519.PublicKeySize {
		return protocol.Errorf(protocol.InvalidRequest, `"salt" must have %d bytes and "public_key" %d, in base64`, pki.SaltSize, ed25519.PublicKeySize)
	}
	return nil
}

// store gives an account a password, and ends its logins.
func (b *Book) store(a account, password localapi.Password) (localapi.Account, error) {
	a.Salt, a.PublicKey, a.Epoch = password.Salt, password.PublicKey, pki.NewID(16)
	if err := state.Put(b.state, accountPrefix+a.Name, a); err != nil {
		return localapi.Account{}, err
	}
	b.accounts[a.Name] = a
	b.sweepLogins()
	return b.describe(a), nil
}

// ChangePassword implements server.Accounts. It takes the old password, since a token alone may have been left behind.
func (b *Book) ChangePassword(app server.App, change localapi.PasswordChange) (localapi.Account, error) {
	if err := checkPassword(&change.Password); err != nil {
		return localapi.Account{}, err
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	a, err := b.find(change.Name)
	if err == nil && (!app.Privileged || change.Signature != nil) {
		err = b.verify(app, a, change.Proof)
	}
	if err != nil {
		return localapi.Account{}, err
	}
	return b.store(a, change.Password)
}

// Remove implements server.Accounts.
func (b *Book) Remove(app server.App, name string) error {
	b.mu.Lock()
	defer b.mu.Unlock()
	a, err := b.find(name)
	if err != nil {
		return err
	}
	if !app.Privileged && (app.Login == nil || app.Login.AccountID != a.ID) {
		return protocol.Errorf(protocol.NotAllowed, "only root, or a login to it, may remove the account %s", name).WithHint("log in first, or use sudo")
	}
	if err := b.state.Delete(accountPrefix + name); err != nil {
		return err
	}
	delete(b.accounts, name)
	b.sweepLogins()
	return nil
}

func (b *Book) find(name string) (account, error) {
	a, ok := b.accounts[name]
	if !ok {
		return a, protocol.Errorf(protocol.NotFound, "there is no account %.64q", name).WithHint("make it with: qmesh account create NAME")
	}
	return a, nil
}
