package signin

import (
	"crypto/ed25519"
	"encoding/base64"
	"fmt"
	"testing"
	"time"

	"github.com/qmesh/qmesh/broker/internal/audit"
	"github.com/qmesh/qmesh/broker/internal/registry"
	"github.com/qmesh/qmesh/broker/internal/store"
	"github.com/qmesh/qmesh/localapi"
)

// makeAsReleased makes a token and an API key whose records do not have their maker's ID.
func (r *rig) makeAsReleased(maker Principal, name string) {
	r.t.Helper()
	_, token, err := r.Registry.CreateToken(r.ctx, maker.Actor, name)
	r.must(err)
	public, _, err := ed25519.GenerateKey(nil)
	r.must(err)
	key, err := r.CreateAPIKey(r.ctx, maker.Actor, localapi.NewAPIKey{Name: name, PublicKey: base64.StdEncoding.EncodeToString(public), Roles: []string{"admin"}})
	r.must(err)
	r.must(errOf(change(r.ctx, r.Service, apiKeyPrefix+key.ID, func(e *edit[apiKey]) error { e.record.MakerID = ""; return nil })))
	token.By = audit.Subject{}
	revision, err := r.Store.Commit(r.ctx, nil, []store.Change{store.Put(registry.SecretPrefix+token.ID, token)})
	r.must(err)
	r.must(r.Registry.Await(r.ctx, revision))
}

func TestTheAuditLogNamesTheMakersOfOlderRecords(t *testing.T) {
	run(t, func(r *rig) {
		ada := r.visit(r.signIn("ada").Session).Principal
		r.makeAsReleased(r.visit(r.signIn("bob").Session).Principal, "bobs")
		r.makeAsReleased(ada, "adas")
		time.Sleep(30 * day)

		estate, err := r.EstateOf(r.ctx, localapi.Operator{ID: ada.Subject.ID, Name: "a new name"})
		r.must(err)
		equal(r, "the counts", []int{len(estate.Tokens), len(estate.Keys)}, []int{1, 1})
		equal(r, "the names", []string{estate.Tokens[0].Note, estate.Keys[0].Name}, []string{"adas", "adas"})
	})
}

func TestMoreInvitesEndThanOneTransactionHolds(t *testing.T) {
	run(t, func(r *rig) {
		ada := r.visit(r.signIn("ada").Session).Principal
		for i := range store.MaxChanges {
			_, _, err := r.Registry.CreateInvite(r.ctx, ada.Actor, fmt.Sprint("shop-", i), registry.Approval{}, day)
			r.must(err)
		}
		ended, err := r.EndMadeBy(r.ctx, hub, ada.Subject.ID)
		r.must(err)
		equal(r, "those ended and left", []int{len(ended.Invites), len(r.Registry.Tokens())}, []int{store.MaxChanges, 0})
	})
}
