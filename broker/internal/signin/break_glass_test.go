package signin

import (
	"encoding/base64"
	"strings"
	"testing"
	"time"

	"golang.org/x/crypto/argon2"

	"github.com/qmesh/qmesh/broker/internal/store"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
)

const password = "twelve bytes"

func (r *rig) setPassword(text string) error {
	return errOf(r.SetBreakGlass(r.ctx, hub, "root", localapi.BreakGlass{Password: text}))
}

func (r *rig) tries(name, text string) func() error {
	return func() error { return errOf(r.SignInWithPassword(r.ctx, visitor, name, text)) }
}

func TestAPasswordIsStoredInPHCForm(t *testing.T) {
	run(t, func(r *rig) {
		long := strings.Repeat("x", 256)
		r.expect(r.setPassword(password[1:]), protocol.InvalidRequest)
		r.expect(r.setPassword(long+"x"), protocol.InvalidRequest)
		r.must(r.setPassword(long))
		u, _, err := store.Load[user](r.ctx, r.Store, userPrefix+userID(breakGlass, "root"))
		r.must(err)
		salt, err := base64.RawStdEncoding.DecodeString(strings.Split(u.Password, "$")[4])
		r.must(err)
		text := base64.RawStdEncoding.EncodeToString
		equal(r, "the hash", u.Password, "$argon2id$v=19$m=65536,t=3,p=4$"+text(salt)+"$"+text(argon2.IDKey([]byte(long), salt, 3, 64<<10, 4, 32)))
		r.refuses(errWrongPassword, "wrong password", r.tries("root", long+"x"))

		cookies, err := r.SignInWithPassword(r.ctx, visitor, " Root", long)
		r.must(err)
		r.must(r.setPassword(password))
		r.refusesCookie("signed out everywhere", cookies.Session)
		r.must(errOf(r.RevokeUser(r.ctx, hub, "root")))
		r.refuses(errWrongPassword, "is revoked", r.tries("root", password))
	})
}

func TestFailuresLockAnAccountForAQuarterOfAnHour(t *testing.T) {
	run(t, func(r *rig) {
		r.must(r.setPassword(password))
		atOnce(maxFailures+1, r.tries("root", "a wrong password"))
		equal(r, "the guesses that were looked at", r.audited("a wrong password for"), maxFailures)
		time.Sleep(15*time.Minute - time.Second)
		r.refuses(errWrongPassword, "is locked", r.tries("root", password))
		time.Sleep(time.Second)
		r.must(r.tries("root", password)())
	})
}

func TestAnUnknownNameCostsAHashToo(t *testing.T) {
	run(t, func(r *rig) {
		for range cap(r.hashing) {
			r.hashing <- struct{}{}
		}
		go func() { time.Sleep(time.Minute); <-r.hashing }()
		start := time.Now()
		r.refuses(errWrongPassword, "no such break-glass account", r.tries("a password, misplaced", password))
		equal(r, "its wait for a turn to hash", time.Since(start), time.Minute)
		equal(r, "the events that quote it", r.audited("misplaced"), 0)
	})
}
