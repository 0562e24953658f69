package accounts

import (
	"bytes"
	"maps"
	"slices"
	"time"

	"golang.org/x/time/rate"

	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/localapi/server"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/pki"
)

const (
	challengeLife = time.Minute
	// maxChallenges are open for one user. A further one pushes out the oldest.
	maxChallenges = 256

	// One user may fail so often at one account, and then once in each failurePause.
	failureBurst = 5
	failurePause = 15 * time.Second
)

type challenge struct {
	value   []byte
	epoch   string // of the account that it is for
	expires time.Time
}

// attempt is by user too, so that nobody can lock another user out of an account. All of a container's users count as
// one, since its root can take any number.
type attempt struct {
	accountID string
	by        maker
}

func attempter(app server.App) maker {
	if app.Container {
		return maker{Container: true}
	}
	return makerOf(app)
}

// Challenge implements server.Accounts.
func (b *Book) Challenge(app server.App, name string) (localapi.Challenge, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	a, err := b.find(name)
	if err != nil {
		return localapi.Challenge{}, err
	}
	fresh, open := challenge{pki.NewChallenge(), a.Epoch, time.Now().Add(challengeLife)}, b.challenges[attempter(app)]
	b.challenges[attempter(app)] = append(open[max(len(open)+1-maxChallenges, 0):], fresh)
	return localapi.Challenge{Salt: a.Salt, Challenge: fresh.value, ExpiresAt: fresh.expires.UTC()}, nil
}

// verify returns an error unless the app may open the account. It spends the challenge either way.
func (b *Book) verify(app server.App, a account, proof localapi.Proof) error {
	if a.PublicKey == nil {
		if a.Maker == makerOf(app) {
			return nil
		}
		return protocol.Errorf(protocol.Unauthenticated, "the account %s has no password, and so opens only for the user who made it", a.Name).
			WithHint("have that user run: qmesh account password %s", a.Name)
	}
	if proof.Signature == nil {
		return protocol.Errorf(protocol.Unauthenticated, "the account %s has a password, and no proof of it was given", a.Name).
			WithHint("sign a challenge; only root may reset a password without the old one")
	}
	maps.DeleteFunc(b.failures, func(_ attempt, l *rate.Limiter) bool { return l.Tokens() >= failureBurst })
	key := attempt{a.ID, attempter(app)}
	if b.failures[key] == nil {
		b.failures[key] = rate.NewLimiter(rate.Every(failurePause), failureBurst)
	}
	if b.failures[key].Tokens() < 1 {
		return protocol.Errorf(protocol.Busy, "too many logins to %s have failed", a.Name).WithHint("wait %v", failurePause)
	}
	open, valid := b.challenges[key.by], false
	if at := slices.IndexFunc(open, func(c challenge) bool { return bytes.Equal(c.value, proof.Challenge) }); at >= 0 {
		valid = open[at].epoch == a.Epoch && time.Now().Before(open[at].expires)
		b.challenges[key.by] = slices.Delete(open, at, at+1)
	}
	if valid && pki.CheckProof(a.PublicKey, pki.AccountSubject(a.Name), proof.Challenge, proof.Signature) {
		return nil
	}
	b.failures[key].Allow()
	if !valid {
		return protocol.Errorf(protocol.InvalidToken, "the challenge is wrong, used or expired").WithHint("ask for a new one, and sign that")
	}
	return protocol.Errorf(protocol.Unauthenticated, "the password is wrong").WithHint("try again, or have root run: qmesh account password %s", a.Name)
}
