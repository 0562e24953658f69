package vault_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/qmesh/qmesh/broker/internal/audit"
	"github.com/qmesh/qmesh/broker/internal/registry"
	"github.com/qmesh/qmesh/broker/internal/store"
	"github.com/qmesh/qmesh/broker/internal/vault"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/keyring"
)

func (r *rig) assign(m *machine) (bool, error) {
	return r.Assign(r.ctx, audit.Broker, cert, m.record())
}

func (m *machine) hasSecret() bool { return must(m.Secret(m.r.ctx, cert)).Wrap != nil }

func TestOnlyTheNextVersionUnderANewKeyReplacesASecret(t *testing.T) {
	run(t, roomy, func(r *rig) {
		vendor, web := r.join("vendor", "write"), r.join("web")
		r.expect(errOf(web.Put(r.ctx, web.version(1, false))), protocol.NotAllowed)
		r.expect(errOf(vendor.Put(r.ctx, web.version(1, false))), protocol.InvalidRequest)
		put := vendor.version(1, false)
		put.Signed.Receipt = must(vendor.Put(r.ctx, put)).Receipt
		r.check(put.Signed.Receipt != nil, "the first is taken")

		sameKey := keyring.SecretPut{Scope: cert, Signed: new(vendor.seal(keyring.Item{Scope: cert, Version: 2}, 1)), Wraps: put.Wraps}
		r.expect(errOf(vendor.Put(r.ctx, sameKey)), protocol.InvalidRequest)
		garbage := vendor.version(2, false)
		garbage.Wraps[keyring.Escrow] = make([]byte, keyring.WrapSize)
		r.expect(errOf(vendor.Put(r.ctx, garbage)), protocol.InvalidRequest)
		r.check(must(vendor.Put(r.ctx, vendor.version(2, false))).Receipt != nil, "the next is taken")
		for _, stale := range []keyring.SecretPut{put, vendor.version(2, false), vendor.version(1<<63, false)} {
			r.check(must(vendor.Put(r.ctx, stale)).Receipt == nil, "no other is")
		}
		r.expect(r.Registry.DefineRoles(r.ctx, nil), nil)
		r.expect(errOf(web.Put(r.ctx, web.version(3, false))), protocol.NotAllowed)
		vendor.revoke()
		r.expect(errOf(vendor.Put(r.ctx, put)), protocol.NotApproved)
		r.expect(errOf(vendor.Secrets(r.ctx, struct{}{})), protocol.NotApproved)
	})
}

func TestASecretIsServedFromAssignmentToUnassignment(t *testing.T) {
	run(t, roomy, func(r *rig) {
		vendor, web := r.join("vendor", "write"), r.join("web")
		must(vendor.Put(r.ctx, vendor.version(1, false)))
		before, _ := r.usage()
		r.expect(errOf(web.Secret(r.ctx, cert)), protocol.NotFound)
		r.check(!must(r.assign(web)) && !web.hasSecret(), "the wrap is pending")
		must(vendor.share(cert, web))
		r.check(web.hasSecret() && r.audited("secret-fetch", audit.OK) == 1, "it is fetched, and that is audited")
		web.complain(cert, vendor)
		r.check(!web.hasSecret() && !must(web.Secrets(r.ctx, struct{}{}))[0].Ready, "a broken wrap is pending again")

		r.expect(r.Unassign(r.ctx, audit.Broker, cert, web.record()), nil)
		must(vendor.share(cert, web))
		r.expect(errOf(web.Secret(r.ctx, cert)), protocol.NotFound)
		after, _ := r.usage()
		r.check(after == before, "the room comes back")
		web.heard()
		r.check(must(web.Secrets(r.ctx, struct{}{}))[0].Ended, "the machine learns of the end")
		must(vendor.Put(r.ctx, vendor.version(2, false)))
		changes, _ := web.heard()
		r.check(changes == 0, "it hears of no later version")
		must(r.assign(web))
		changes, _ = web.heard()
		r.check(changes > 0, "it hears of a new assignment")

		vendor.revoke()
		r.expect(errOf(r.assign(web)), protocol.InvalidState)
	})
}

func TestAWrapFromEscrowIsTriedAgainAfterAFault(t *testing.T) {
	run(t, roomy, func(r *rig) {
		vendor, web := r.join("vendor", "write"), r.join("web")
		must(vendor.Put(r.ctx, vendor.version(1, true)))
		r.check(must(r.assign(web)), "it is wrapped at once")
		r.disk.broken.Store(new("card/" + web.id))
		must(vendor.Put(r.ctx, vendor.version(2, true)))
		vendor.revoke()
		settle()
		r.check(!web.hasSecret(), "the fault holds it up")
		r.disk.broken.Store(nil)
		time.Sleep(10 * time.Second)
		r.check(web.hasSecret(), "it is wrapped with no other cause")
	})
}

func TestASelectorPicksMoreReadersThanOneTransactionHolds(t *testing.T) {
	run(t, roomy, func(r *rig) {
		author := r.join("author", "write")
		must(author.Put(r.ctx, author.version(1, true)))
		var tills []*machine
		for i := range store.MaxChanges {
			tills = append(tills, r.join(fmt.Sprint("till-", i)))
		}
		secret := must(r.AssignWhere(r.ctx, audit.Broker, cert, "!closed"))
		r.check(len(secret.Readers) == 1+len(tills), "all are readers")
		for _, till := range tills {
			r.check(must(till.Secret(r.ctx, cert)).Wrap != nil, "each has its wrap")
		}
		// No time passes here, so the reconciler is still at rest.
		must(r.Registry.SetLabels(r.ctx, registry.BrokerActor, tills[0].id, protocol.Labels{"closed": "yes"}))
		r.expect(errOf(tills[0].Secret(r.ctx, cert)), protocol.NotFound)

		r.expect(r.UnassignWhere(r.ctx, audit.Broker, cert), nil)
		settle()
		r.check(r.audited(vault.MsgUnassign, audit.OK) == 1+len(tills), "each loss is audited, and once")
	})
}
