// Package operator is the CLI's way to the admin API over HTTPS: a stored login or an API key, and the JWT that it gives.
package operator

import (
	"bytes"
	"context"
	"crypto/ed25519"
	"crypto/x509"
	"encoding/base64"
	"encoding/json"
	"encoding/pem"
	"errors"
	"fmt"
	"io/fs"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/qmesh/qmesh/cmd/internal/config"
	"github.com/qmesh/qmesh/cmd/qmesh/internal/files"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/oauth"
	"github.com/qmesh/qmesh/protocol/pki"
)

// renewalMargin is how long before its end a JWT is replaced.
const renewalMargin = 2 * time.Minute

// Login is what the user's file holds. It has either a RefreshToken or an APIKeyFile.
type Login struct {
	URL          string    `json:"url"`
	Pin          string    `json:"ca_pin,omitempty"`
	APIKeyFile   string    `json:"api_key_file,omitempty"`
	RefreshToken string    `json:"refresh_token,omitempty"`
	AccessToken  string    `json:"access_token"`
	ExpiresAt    time.Time `json:"expires_at"`
}

// ParseURL takes a broker's URL, or its address as machines know it.
func ParseURL(text string) (string, error) {
	if !strings.Contains(text, "://") {
		address, err := protocol.ParseAddress(text, protocol.DefaultPort)
		return "https://" + address, err
	}
	parsed, err := url.Parse(strings.TrimSpace(text))
	if err != nil || parsed.Scheme != "https" || parsed.Host == "" || parsed.User != nil {
		return "", protocol.Errorf(protocol.InvalidRequest, "the URL must start with https://").WithHint("give the one under which the console opens")
	}
	return "https://" + parsed.Host, nil
}

func path() string { return files.OfUser("QMESH_OPERATOR_FILE", "operator.json") }

// Load returns nil if the user has no login.
func Load() (*Login, error) {
	text, err := os.ReadFile(path())
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	login := new(Login)
	if err == nil && (json.Unmarshal(text, login) != nil || !strings.HasPrefix(login.URL, "https://")) {
		err = protocol.Errorf(protocol.InvalidState, "%s holds no login", path()).WithHint("run: qmesh login URL")
	}
	return login, err
}

// Keep stores a token with the login.
func (l *Login) Keep(token oauth.Token) error {
	l.AccessToken, l.RefreshToken, l.ExpiresAt = token.AccessToken, token.RefreshToken, time.Now().Add(time.Duration(token.ExpiresIn)*time.Second)
	text, err := json.MarshalIndent(l, "", "  ")
	if err == nil {
		err = os.MkdirAll(filepath.Dir(path()), 0o700)
	}
	if err != nil {
		return err
	}
	return files.Replace(path(), bytes.NewReader(text))
}

// End tells the broker, and deletes the file also if that fails.
func (l *Login) End(ctx context.Context) (err error) {
	if l.RefreshToken != "" {
		_, err = oauth.Post[struct{}](ctx, l.Client(), oauth.PathRevoke, url.Values{"token": {l.RefreshToken}})
	}
	return errors.Join(err, os.Remove(path()))
}

// token returns a JWT other than the refused one. Commands take turns at it, so each finds what the one before has stored.
func (l *Login) token(ctx context.Context, refused string) (string, error) {
	good := func() bool { return l.AccessToken != refused && time.Until(l.ExpiresAt) > renewalMargin }
	if good() {
		return l.AccessToken, nil
	}
	folder, err := os.Open(filepath.Dir(path()))
	if err != nil {
		return "", err
	}
	defer folder.Close()
	_ = unix.Flock(int(folder.Fd()), unix.LOCK_EX) // without locks, the broker's grace for a repeat must do
	stored, err := Load()
	if err != nil || stored == nil || stored.URL != l.URL {
		return "", errors.Join(err, ended("the login was ended or replaced meanwhile"))
	}
	if *l = *stored; good() {
		return l.AccessToken, nil
	}
	err = l.Renew(ctx)
	return l.AccessToken, err
}

func ended(why string) error {
	return protocol.Errorf(protocol.Unauthenticated, "%s", why).WithHint("run qmesh login URL again, or qmesh logout to use this host's sockets")
}

// Renew gets and stores a new JWT. Both ways to one are safe to repeat.
func (l *Login) Renew(ctx context.Context) error {
	token, err := Retry(ctx, func(error) bool { return true }, func() (oauth.Token, error) {
		if l.APIKeyFile != "" {
			return l.prove(ctx)
		}
		return oauth.Post[oauth.Token](ctx, l.Client(), oauth.PathToken, url.Values{"grant_type": {oauth.GrantRefresh}, "refresh_token": {l.RefreshToken}})
	})
	if oauth.IsRefusal(err) && l.APIKeyFile != "" {
		return protocol.Errorf(protocol.Unauthenticated, "%v", err).WithHint("make a new one with qmesh admin api-key create, and run qmesh login with it")
	}
	if oauth.IsRefusal(err) {
		return ended(err.Error())
	}
	if err != nil {
		return l.Explain(err)
	}
	return l.Keep(token)
}

func (l *Login) prove(ctx context.Context) (oauth.Token, error) {
	key, err := readKey(l.APIKeyFile)
	if err != nil {
		return oauth.Token{}, protocol.Errorf(protocol.InvalidRequest, "%v", err).WithHint("give the file from: qmesh admin api-key create NAME --out FILE")
	}
	form := url.Values{"public_key": {base64.StdEncoding.EncodeToString(key.Public().(ed25519.PublicKey))}}
	issued, err := oauth.Post[oauth.Challenge](ctx, l.Client(), oauth.PathChallenge, form)
	if err != nil {
		return oauth.Token{}, err
	}
	form.Set("grant_type", oauth.GrantAPIKey)
	form.Set("challenge", issued.Challenge)
	form.Set("signature", base64.StdEncoding.EncodeToString(pki.Prove(key, oauth.APIKeySubject, []byte(issued.Challenge))))
	return oauth.Post[oauth.Token](ctx, l.Client(), oauth.PathToken, form)
}

func readKey(path string) (ed25519.PrivateKey, error) {
	text, err := config.ReadText(path)
	if err != nil {
		return nil, err
	}
	if block, _ := pem.Decode(text); block != nil {
		parsed, _ := x509.ParsePKCS8PrivateKey(block.Bytes) // a fault leaves no key
		if key, ok := parsed.(ed25519.PrivateKey); ok {
			return key, nil
		}
	}
	return nil, fmt.Errorf("%s holds no Ed25519 private key as PEM", path)
}

// NewKey returns an API key as its file has it, and its public half as the admin API takes it.
func NewKey() (private []byte, public string, err error) {
	half, key, err := ed25519.GenerateKey(nil)
	if err != nil {
		return nil, "", err
	}
	der, err := x509.MarshalPKCS8PrivateKey(key)
	return pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: der}), base64.StdEncoding.EncodeToString(half), err
}
