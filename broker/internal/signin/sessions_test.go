package signin

import (
	"bytes"
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/qmesh/qmesh/broker/internal/store"
)

func (r *rig) refusesCookie(reason, cookie string) {
	r.t.Helper()
	r.refuses(ErrRefused, reason, func() error { return errOf(r.Resume(r.ctx, visitor, cookie)) })
}

func flip(text string) string {
	if text[0] == 'a' {
		return "b" + text[1:]
	}
	return "a" + text[1:]
}

func TestTheCookieHasItsFormat(t *testing.T) {
	run(t, func(r *rig) {
		cookie := r.signIn("ada").Session
		keys, err := r.keys(r.ctx)
		r.must(err)
		id, key := r.visit(cookie).ID, keys[0]
		sum := hmac.New(sha256.New, key.Cookie[:])
		sum.Write(fmt.Appendf(nil, "%d:%s:%d:%s", len(id), id, len(key.ID), key.ID))
		equal(r, "the cookie", cookie, "v1."+id+"."+key.ID+"."+base64.RawURLEncoding.EncodeToString(sum.Sum(nil)))
		equal(r, "a moved boundary keeps the MAC", mac(key.Cookie, "ab", "c") == mac(key.Cookie, "a", "bc"), false)
		equal(r, "a moved colon keeps the MAC", mac(key.Cookie, "a:1:b", "c") == mac(key.Cookie, "a", "b:1:c"), false)
	})
}

func TestAChangedCookieIsRefused(t *testing.T) {
	run(t, func(r *rig) {
		cookie, other := r.signIn("ada").Session, r.visit(r.signIn("bob").Session).ID
		parts := strings.Split(cookie, ".")
		id, key, sum := parts[1], parts[2], parts[3]
		for reason, cookies := range map[string][][]string{
			"MAC is wrong": {
				{"v1", id, key, flip(sum)}, {"v1", id, key, sum + "="}, {"v1", id, key, sum[:42]}, {"v1", id, key, "!"},
				{"v1", flip(id), key, sum}, {"v1", other, key, sum},
			},
			"version is missing or unknown": {{""}, {id, key, sum}, {"", id, key, sum}, {"v2", id, key, sum}, {"V1", id, key, sum}},
			"malformed":                     {{"v1"}, {"v1", id, key}, {"v1", id, key, sum, "x"}, {"v1", "", key, sum}, {"v1", id, "", sum}, {"v1", id, key, ""}},
			"signing key is unknown":        {{"v1", id, flip(key), sum}, {"v1", id + key[:1], key[1:], sum}, {"v1", id[:31], id[31:] + key, sum}},
		} {
			for _, changed := range cookies {
				r.refusesCookie(reason, strings.Join(changed, "."))
			}
		}
		equal(r, "the user", r.visit(cookie).Name, "ada")
	})
}

func TestASessionEndsIdleOrOld(t *testing.T) {
	run(t, func(r *rig) {
		idle, busy := r.signIn("ada").Session, r.signIn("ada").Session
		time.Sleep(time.Hour - time.Second)
		r.visit(idle)
		r.must(r.visit(busy).Touch(r.ctx))
		time.Sleep(time.Second)
		r.refusesCookie("idle for too long", idle)
		for range 14 {
			time.Sleep(30*time.Minute - time.Second)
			r.must(r.visit(busy).Touch(r.ctx))
		}
		time.Sleep(15 * time.Second)
		r.refusesCookie("has expired", busy)
	})
}

func TestRevokingEndsOneSessionOrAllOfAUser(t *testing.T) {
	run(t, func(r *rig) {
		first, second, login, bob := r.signIn("ada").Session, r.signIn("ada").Session, r.login("ada"), r.signIn("bob").Session
		open := r.visit(first)
		r.must(r.RevokeSession(r.ctx, hub.Subject, open.ID))
		r.expect(errOf(open.CSRF(r.ctx, "")), ErrRefused) // a request in flight revives nothing
		r.refusesCookie("session was revoked", first)
		r.visit(second)

		r.must(r.RevokeSessionsOf(r.ctx, hub, "ada"))
		r.refusesCookie("signed out everywhere", second)
		r.expect(r.useJWT(login.AccessToken), ErrRefused)
		r.expect(errOf(r.Refresh(r.ctx, visitor, login.RefreshToken)), errNoLogin)
		listed, err := r.Sessions(r.ctx, "", 10)
		r.must(err)
		equal(r, "the open sessions", len(listed), 1)

		r.must(r.RemoveUser(r.ctx, hub, "bob"))
		r.visit(r.signIn("bob").Session)
		r.refusesCookie("user was revoked", bob)
	})
}

func TestARetiredKeyVerifiesForADay(t *testing.T) {
	run(t, func(r *rig) {
		r.SessionIdle, r.SessionLifetime = 30*day, 30*day
		old := r.signIn("ada").Session
		equal(r, "the new cookie under the same key", r.visit(old).Cookie, "")
		time.Sleep(7 * day)
		r.must(r.CleanUp(r.ctx))
		time.Sleep(day - time.Second)
		renewed := r.visit(old).Cookie
		time.Sleep(time.Second)
		r.refusesCookie("past its retention", old)
		r.must(r.RotateKey(r.ctx, hub.Subject))
		r.refusesCookie("signing key is unknown", old)
		r.visit(renewed)
	})
}

var errFull = errors.New("no space left on device")

// fullStore takes no write.
type fullStore struct{ store.Store }

func (fullStore) Commit(context.Context, []store.Condition, []store.Change) (int64, error) {
	return 0, errFull
}

func TestARotationThatCannotBeStoredLocksNobodyOut(t *testing.T) {
	run(t, func(r *rig) {
		r.SessionIdle, r.SessionLifetime = 30*day, 30*day
		cookie, roomy := r.signIn("ada").Session, r.Store
		resume := func() string {
			visit, err := r.Resume(r.ctx, visitor, cookie)
			r.must(err)
			return visit.Cookie
		}
		r.Store = fullStore{roomy}
		time.Sleep(9 * day)
		equal(r, "the new cookie while the store is full", resume(), "")
		r.expect(r.CleanUp(r.ctx), errFull)
		r.Store = roomy
		equal(r, "there is a new cookie once it has room", resume() != "", true)
	})
}

func TestBindingRefusesWithoutEndingTheSession(t *testing.T) {
	run(t, func(r *rig) {
		cookie := r.signIn("ada").Session
		moved := func() error { return errOf(r.Resume(r.ctx, Visitor{"192.0.2.2", visitor.UserAgent}, cookie)) }
		changed := func() error { return errOf(r.Resume(r.ctx, Visitor{visitor.Address, "another"}, cookie)) }
		r.BindIP = true
		r.refuses(ErrRefused, "another IP address", moved)
		r.must(changed())
		r.BindIP, r.BindUserAgent = false, true
		r.refuses(ErrRefused, "another user agent", changed)
		r.must(moved())
		r.BindIP = true
		r.visit(cookie)
	})
}

func TestNoSecretIsStoredAndWhatLapsesIsCleanedUp(t *testing.T) {
	run(t, func(r *rig) {
		cookies, login, device := r.signIn("ada"), r.login("ada"), r.start(nil)
		r.must(r.Store.Snapshot(r.ctx, func(entry store.Entry) error {
			for _, secret := range []string{cookies.CSRF, strings.Split(login.RefreshToken, ".")[2], strings.Split(device.DeviceCode, ".")[1]} {
				equal(r, "a secret is in "+entry.Key, bytes.Contains(append(entry.Value, entry.Key...), []byte(secret)), false)
			}
			return nil
		}))
		for range store.MaxChanges {
			time.Sleep(time.Second)
			r.start(nil)
		}
		time.Sleep(9 * time.Hour)
		r.must(r.CleanUp(r.ctx))
		left, err := r.Store.Scan(r.ctx, PassingPrefix, "", 10)
		r.must(err)
		equal(r, "the records left", len(left), 1)
		r.refresh(login)
	})
}
