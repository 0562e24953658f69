package signin

import (
	"crypto/ed25519"
	"encoding/base64"
	"fmt"
	"testing"
	"testing/synctest"
	"time"

	"github.com/qmesh/qmesh/broker/internal/audit"
	"github.com/qmesh/qmesh/broker/internal/registry"
	"github.com/qmesh/qmesh/broker/internal/store"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/oauth"
)

// makeAsReleased makes a token and an API key whose records do not have their maker's ID.
func (r *rig) makeAsReleased(maker Principal, name string) {
	r.t.Helper()
	_, token, err := r.Registry.CreateToken(r.ctx, maker.Actor, registry.TokenOrder{Note: name})
	r.must(err)
	public, _, err := ed25519.GenerateKey(nil)
	r.must(err)
	key, err := r.CreateAPIKey(r.ctx, maker.Actor, localapi.NewAPIKey{Name: name, PublicKey: base64.StdEncoding.EncodeToString(public), Roles: []string{"admin"}})
	r.must(err)
	r.must(errOf(change(r.ctx, r.Service, apiKeyPrefix+key.ID, func(e *edit[apiKey]) error { e.record.MakerID = ""; return nil })))
	token.By = audit.Subject{}
	r.must(errOf(r.Store.Commit(r.ctx, nil, []store.Change{store.Put(registry.SecretPrefix+token.ID, token)})))
	synctest.Wait() // for the registry's watch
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

func TestApprovalsEndWithTheMachineThatGaveThem(t *testing.T) {
	for name, shutOut := range map[string]func(*rig){
		"revoked":            func(r *rig) { r.must(errOf(r.Registry.Revoke(r.ctx, hub, "shop"))) },
		"removed":            func(r *rig) { r.must(errOf(r.Registry.Remove(r.ctx, hub, "shop"))) },
		"replaced by invite": func(r *rig) { r.connect(r.host().redeem(r.invite(true))) },
		"replaced by code": func(r *rig) {
			next := r.host()
			r.connect(next.register(next.approved(replacing)))
		},
	} {
		t.Run(name, func(t *testing.T) {
			run(t, func(r *rig) {
				laptop, maker := r.host(), hub
				maker.Subject = r.Registry.Machine(r.connect(laptop.register(laptop.approved(asTill))).ID).Subject()
				_, invite, err := r.Registry.CreateInvite(r.ctx, maker, "invited", registry.Approval{}, day)
				r.must(err)
				waiting := r.hostNamed("waiting")
				device := r.start(waiting.machine)
				r.must(errOf(r.ApproveCode(r.ctx, maker, device.UserCode, asTill)))
				code, err := r.poll(device)
				r.must(err)

				shutOut(r)
				r.expect(errOf(r.host().redeem(invite.ID)), protocol.InvalidToken)
				equal(r, "the invites that have ended", r.audited("ends with its maker"), 1)
				r.expect(errOf(waiting.register(code.AccessToken)), oauth.Expired)
			})
		})
	}
}

func TestAMachineMayInviteItsOwnNextHost(t *testing.T) {
	run(t, func(r *rig) {
		old, next, maker := r.host(), r.host(), hub
		id := r.connect(old.register(old.approved(asTill))).ID
		maker.Subject = r.Registry.Machine(id).Subject()
		_, invite, err := r.Registry.CreateInvite(r.ctx, maker, "shop", registry.Approval{Replace: true}, day)
		r.must(err)
		r.must(errOf(next.redeem(invite.ID)))
		equal(r, "the ID after a retry", r.connect(next.redeem(invite.ID)).ID, id)
	})
}
