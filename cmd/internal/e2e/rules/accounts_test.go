package rules_test

import (
	"bytes"
	"crypto/ed25519"
	"net/http"
	"os"
	"path/filepath"
	"testing"

	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/pki"
)

// The sidecar cannot tell how a key was derived, so these spare the tests Argon2id.
var (
	key      = ed25519.NewKeyFromSeed(bytes.Repeat([]byte{1}, ed25519.SeedSize))
	otherKey = ed25519.NewKeyFromSeed(bytes.Repeat([]byte{2}, ed25519.SeedSize))
)

func passwordOf(key ed25519.PrivateKey) localapi.Password {
	return localapi.Password{Salt: pki.NewSalt(), PublicKey: key.Public().(ed25519.PublicKey)}
}

func create(s *meshtest.Socket, name string, withPassword bool) meshtest.Reply {
	order := localapi.NewAccount{Name: name}
	if withPassword {
		order.Password = passwordOf(key)
	}
	return s.Do(http.MethodPost, "/v1/accounts", meshtest.JSON(order))
}

// prove signs the text that the manual gives.
func prove(s *meshtest.Socket, name string, key ed25519.PrivateKey) localapi.Proof {
	challenge := meshtest.Decode[localapi.Challenge](s.Do(http.MethodPost, "/v1/accounts/challenge", `{"name":"`+name+`"}`)).Challenge
	return localapi.Proof{Name: name, Challenge: challenge, Signature: ed25519.Sign(key, append([]byte("qmesh proof\x00account "+name+"\x00"), challenge...))}
}

func present(s *meshtest.Socket, proof localapi.Proof) meshtest.Reply {
	return s.Do(http.MethodPost, "/v1/accounts/login", meshtest.JSON(proof))
}

// login returns the header that shows it.
func login(s *meshtest.Socket, name string) []string {
	return []string{localapi.HeaderToken, meshtest.Decode[localapi.Login](present(s, prove(s, name, key))).Token}
}

func status(s *meshtest.Socket, as []string) meshtest.Reply {
	return s.Do(http.MethodGet, "/v1/accounts/status", "", as...)
}

func TestBadLoginsFailAndAreRateLimited(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	create(s.Socket, "till", true).OK()
	create(s.Socket, "other", true).OK()
	proof := prove(s.guest, "till", key)
	present(s.guest, proof).OK()
	present(s.guest, proof).Fails(protocol.InvalidToken)
	present(s.guest, prove(s.Socket, "till", key)).Fails(protocol.InvalidToken)
	proof = prove(s.guest, "other", key)
	proof.Name = "till"
	present(s.guest, proof).Fails(protocol.InvalidToken)
	present(s.guest, localapi.Proof{Name: "till"}).Fails(protocol.Unauthenticated)
	present(s.guest, prove(s.guest, "till", otherKey)).Fails(protocol.Unauthenticated)
	meshtest.Until(t, "failures are limited", func() bool { return present(s.guest, prove(s.guest, "till", otherKey)).Code() == protocol.Busy })
	present(s.guest, prove(s.guest, "till", key)).Fails(protocol.Busy)
	login(s.guest, "other")
	login(s.Socket, "till")
}

func TestALoginLastsUntilLogoutOrAPasswordChange(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	create(s.guest, "till", true).OK()
	first, second := login(s.guest, "till"), login(s.guest, "till")
	s.guest.Do(http.MethodPost, "/v1/accounts/logout", "", first...).OK()
	status(s.guest, first).Fails(protocol.Unauthenticated)
	s.restart()
	status(s.guest, first).Fails(protocol.Unauthenticated)
	meshtest.Equal(t, "the account", meshtest.Decode[localapi.Account](status(s.guest, second)).Name, "till")

	files, err := filepath.Glob(filepath.Join(s.Config.StateDir, "*.db"))
	meshtest.Must(t, err)
	stored, err := os.ReadFile(files[0])
	meshtest.Must(t, err)
	meshtest.Equal(t, "the account is stored", bytes.Contains(stored, []byte("till")), true)
	meshtest.Equal(t, "the token is stored or logged", bytes.Contains(append(stored, s.Log.String()...), []byte(second[1])), false)

	change := func(proof localapi.Proof) meshtest.Reply {
		body := meshtest.JSON(localapi.PasswordChange{Proof: proof, Password: passwordOf(otherKey)})
		return s.guest.Do(http.MethodPost, "/v1/accounts/password", body, second...)
	}
	change(localapi.Proof{Name: "till"}).Fails(protocol.Unauthenticated)
	change(prove(s.guest, "till", otherKey)).Fails(protocol.Unauthenticated)
	change(prove(s.guest, "till", key)).OK()
	status(s.guest, second).Fails(protocol.Unauthenticated)
	s.restart()
	status(s.guest, second).Fails(protocol.Unauthenticated)
	present(s.guest, prove(s.guest, "till", key)).Fails(protocol.Unauthenticated)
	present(s.guest, prove(s.guest, "till", otherKey)).OK()
}

func TestADeviceMadeUnderALoginIsClosedToTheUsersOtherApps(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	create(s.guest, "till", true).OK()
	s.guest.Do(http.MethodPut, "/v1/devices/back", scale("weigh", ""), login(s.guest, "till")...).OK()
	s.guest.Do(http.MethodDelete, "/v1/devices/back", "").Fails(protocol.NotAllowed)
	s.guest.Do(http.MethodDelete, "/v1/devices/back", "", login(s.guest, "till")...).OK()
}
