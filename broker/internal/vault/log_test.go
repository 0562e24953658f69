package vault_test

import (
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/qmesh/qmesh/broker/internal/audit"
	"github.com/qmesh/qmesh/broker/internal/registry"
	"github.com/qmesh/qmesh/broker/internal/store"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/keyring"
)

func TestAForgedOrAlteredChangeIsRefusedAndAudited(t *testing.T) {
	run(t, roomy, func(r *rig) {
		till, other := r.join("till", "write", "read"), r.join("other", "write")
		altered, selfReceipted, moved := till.change(), other.change(), till.seal(keyring.Item{Scope: "log/other"}, 1)
		altered.Body[len(altered.Body)-1] ^= 1
		selfReceipted.Receipt = keyring.NewReceipt(till.private.Signer(), selfReceipted.Hash(), 0, "")
		misSigned := keyring.Signed{Body: till.change().Body, Signature: other.change().Signature}
		forgeries := []keyring.Signed{altered, misSigned, moved, other.change(), selfReceipted, {Body: []byte("noise")}}
		for _, forged := range forgeries {
			pushed, err := till.push(till.change(), forged, till.change())
			r.expect(err, protocol.InvalidRequest)
			r.check(len(pushed.Receipts) == 1, "only what came before the forgery is taken")
		}
		r.check(len(till.sync().Hashes) == len(forgeries), "the log has no forgery")
		r.check(r.audited("append log/sales", protocol.InvalidRequest) == len(forgeries), "each is audited")

		r.disk.broken.Store(new("card/"))
		r.expect(errOf(till.push(till.change())), errDisk)
		r.check(r.audited("append log/sales", protocol.Internal) == 0, "the broker's own fault is not held against the machine")
	})
}

func TestAChangeWaitsForItsDependenciesAndIsTakenOnce(t *testing.T) {
	run(t, roomy, func(r *rig) {
		till := r.join("till", "write", "read")
		first := till.change()
		second := till.change(first.Hash())
		pushed := must(till.push(second, first))
		r.check(pushed.Receipts == nil && slices.Equal(pushed.Missing, []keyring.Hash{first.Hash()}), "it names what is missing")
		r.expect(errOf(till.push(first, first)), protocol.InvalidRequest)
		for range 2 {
			r.check(len(must(till.push(first, second)).Receipts) == 2, "both have receipts")
		}
		r.check(slices.Equal(till.sync().Hashes, []keyring.Hash{first.Hash(), second.Hash()}), "each is listed once, in order")
		r.expect(errOf(till.push()), protocol.InvalidRequest)
	})
}

func TestAReceiptOutlivesItsAuthorButNotItsLog(t *testing.T) {
	run(t, roomy, func(r *rig) {
		till, office := r.join("till", "write"), r.join("office", "read")
		push := keyring.LogPush{Scope: sales, Changes: []keyring.Signed{till.change()}}
		push.Changes[0].Receipt = keyring.NewReceipt(r.ReceiptKey, push.Changes[0].Hash(), 0, "")
		till.revoke()
		r.expect(errOf(till.Push(r.ctx, push)), protocol.NotApproved)

		must(r.disk.Commit(r.ctx, nil, []store.Change{{Key: "card/" + till.id}})) // as after a restore
		genuine := till.card()
		till.private = keyring.NewPrivate()
		push.Cards = []keyring.Card{till.card(), genuine}
		r.check(len(must(office.Push(r.ctx, push)).Receipts) == 1, "a reader brings it back, with the card that verifies it")

		r.expect(r.Remove(r.ctx, audit.Broker, sales), nil)
		r.expect(errOf(office.Push(r.ctx, push)), protocol.Conflict)
		push.Generation++
		r.expect(errOf(office.send(push)), protocol.Conflict)
		r.check(len(must(r.disk.Scan(r.ctx, "vault/data/", "", 1))) == 0, "nothing of the log is left")
	})
}

func TestAnAuthorCannotSwapTheKeysThatVerifyItsChanges(t *testing.T) {
	run(t, roomy, func(r *rig) {
		till := r.enrol("till")
		till.approve("write")
		early := keyring.LogPush{Scope: sales, Changes: []keyring.Signed{till.change()}, Cards: []keyring.Card{till.card()}}
		r.expect(errOf(till.send(early)), protocol.InvalidRequest)

		must(r.Registry.Remember(r.ctx, must(till.card().Verify(r.Roots)))) // it came back before the machine did
		own := till.private
		for range 2 {
			till.private = keyring.NewPrivate()
			r.expect(till.showCard(), protocol.Conflict)
			till.private = own
			r.expect(till.showCard(), nil)
		}
	})
}

func TestWithoutItsRightAMachineIsServedNothing(t *testing.T) {
	run(t, roomy, func(r *rig) {
		till, office, former := r.join("till", "write"), r.join("office", "read"), r.join("former", "read", "write")
		change := till.change()
		must(till.share(sales, office, former))
		must(till.push(change))
		former.approve()
		for _, want := range []error{protocol.NotAllowed, protocol.NotApproved} {
			state := former.sync()
			r.expect(state.Unreadable, want)
			r.check(state.Hashes == nil && state.Head.Count == 0, "it gets no hashes")
			r.expect(errOf(former.Fetch(r.ctx, keyring.LogFetch{Scope: sales, Hashes: []keyring.Hash{change.Hash()}})), want)
			r.expect(errOf(former.Keys(r.ctx, keyring.KeyQuery{Scope: sales})), want)
			r.expect(errOf(former.Wraps(r.ctx, keyring.Wraps{Scope: sales, KeyID: till.key.ID(sales)})), want)
			r.expect(errOf(former.push(former.change())), want)
			former.revoke()
		}

		till.heard()
		office.heard()
		till.sync()
		office.sync()
		must(till.push(till.change()))
		toWriter, _ := till.heard()
		toReader, _ := office.heard()
		r.check(toWriter == 0 && toReader == 1, "only readers hear of changes")
		r.check(r.audited("read log/sales", protocol.NotAllowed) == 1, "the syncs of one that only appends are no refusals")
		office.revoke()
		toWriter, _ = till.heard()
		r.check(toWriter == 1, "writers hear that a reader went")
		till.sync()
		r.expect(r.Remove(r.ctx, audit.Broker, sales), nil)
		toWriter, _ = till.heard()
		r.check(toWriter == 1, "writers hear of a removal")
	})
}

func TestAWriterLearnsThatAFormerReaderHasItsKey(t *testing.T) {
	for name, comeAndGo := range map[string]func(r *rig, till *machine) (before uint64){
		"between two syncs": func(r *rig, till *machine) uint64 {
			before, guest := till.sync().Readers, r.join("guest", "read")
			must(till.share(sales, guest))
			guest.revoke()
			return before
		},
		"having called its wrap broken": func(r *rig, till *machine) uint64 {
			guest := r.join("guest", "read")
			must(till.share(sales, guest))
			guest.complain(sales, till)
			defer guest.revoke()
			return till.sync().Readers
		},
		"as its auth token runs out": func(r *rig, till *machine) uint64 {
			r.expect(r.Registry.DefineRoles(r.ctx, nil), nil)
			guest := r.enrol("guest")
			token, _, err := r.Registry.CreateAuthToken(r.ctx, registry.BrokerActor)
			must(r.Registry.SelfAuthorize(r.ctx, guest.id, must(token, err)))
			r.expect(guest.showCard(), nil)
			must(till.share(sales, guest))
			defer time.Sleep(time.Hour)
			return till.sync().Readers
		},
	} {
		t.Run(name, func(t *testing.T) {
			run(t, roomy, func(r *rig) {
				till := r.join("till", "write")
				r.check(!must(till.share(sales)).Exposed, "a new key is safe")
				r.check(comeAndGo(r, till) != till.sync().Readers, "a sync shows that the readers changed")
				r.check(must(till.share(sales)).Exposed, "the key is exposed")
			})
		})
	}
}

func TestAGarbageWrapIsMadeAgainAndCostsNoQuota(t *testing.T) {
	run(t, roomy, func(r *rig) {
		till, office := r.join("till", "write"), r.join("office", "read")
		must(till.share(sales))
		garbage := keyring.Wraps{Scope: sales, KeyID: till.key.ID(sales), Wraps: map[string][]byte{office.id: make([]byte, keyring.WrapSize)}}
		must(till.Wraps(r.ctx, garbage))
		before, _ := r.usage()
		r.check(!office.opens(till), "garbage does not open")
		for range 3 {
			till.heard()
			office.complain(sales, till)
			_, orders := till.heard()
			_, pending := r.usage()
			r.check(orders == 1 && pending == 1 && len(must(till.share(sales)).Readers) == 1, "it is pending, and its holder is asked once")
			must(till.share(sales, office))
			must(till.Wraps(r.ctx, garbage))
			r.check(office.opens(till), "the new one opens, and is not replaced")
		}
		after, pending := r.usage()
		r.check(after == before && pending == 0, "the log has not grown")
		r.check(r.audited("unwrap log/sales", protocol.InvalidState) == 3, "each is audited")
	})
}

func TestKeysThatNobodyWrapsCrowdOutNoOthers(t *testing.T) {
	run(t, roomy, func(r *rig) {
		idle, till := r.join("idle", "write"), r.join("till", "write")
		for i := range 300 {
			must(idle.Wraps(r.ctx, keyring.Wraps{Scope: sales, KeyID: keyring.KeyID{14: byte(i >> 8), 15: byte(i)}, Wraps: idle.wraps(sales)}))
		}
		must(till.share(sales))
		r.join("office", "read")
		time.Sleep(time.Minute)
		_, orders := till.heard()
		r.check(orders > 0 && orders < 20, "the other holder is asked, at a calm pace")
	})
}

func TestPastAQuotaAppendsAreRefusedAndNothingIsEvicted(t *testing.T) {
	const quota = 4 << 10
	run(t, quota, func(r *rig) {
		till := r.join("till", "write", "read")
		fill := func(scope keyring.Scope) *protocol.Error {
			settle()
			big := func() keyring.Signed { return till.seal(keyring.Item{Scope: scope}, quota*3/4) }
			return must(till.Push(r.ctx, keyring.LogPush{Scope: scope, Changes: []keyring.Signed{big(), big()}})).Refusal
		}
		for _, scope := range []keyring.Scope{sales, "log/b", "log/c", "log/d", "log/e"} {
			refusal := fill(scope)
			r.expect(refusal, protocol.TooLarge)
			r.check(strings.Contains(refusal.Hint, "storage_quota") == (scope == "log/e"), "the hint names the quota that is reached")
		}
		r.check(len(till.sync().Hashes) == 1, "the log keeps what it had")
		r.expect(r.Remove(r.ctx, audit.Broker, "log/b"), nil)
		r.check(strings.Contains(fill("log/e").Hint, "log_quota"), "a removal makes room")
	})
}

func TestWrapsTakeALogToTwiceItsQuotaAtMost(t *testing.T) {
	const quota = 4 << 10
	run(t, quota, func(r *rig) {
		till := r.join("till", "write")
		var keys []keyring.DataKey
		for ; errOf(till.share(sales)) == nil; till.key = keyring.NewDataKey() {
			keys = append(keys, till.key)
		}
		readers := []*machine{r.join("a", "read"), r.join("b", "read"), r.join("c", "read"), r.join("d", "read")}
		var faults []error
		for _, till.key = range keys {
			faults = append(faults, errOf(till.share(sales, readers...)))
		}
		r.expect(faults[0], nil)
		r.expect(faults[len(faults)-1], protocol.TooLarge)
		used, _ := r.usage()
		r.check(used < 2*quota+256, "it ends within a wrap of the bound")
	})
}

func TestTwoBrokersKeepOneOrderWithinTheLimitsOfATransaction(t *testing.T) {
	run(t, roomy, func(r *rig) {
		office, writers := r.join("office", "read"), []*machine{r.join("a", "write"), r.join("b", "write")}
		writers[1].attach(r.broker(r.Config))
		var pushes sync.WaitGroup
		for _, till := range writers {
			pushes.Go(func() {
				for _, size := range []int{1, keyring.MaxBatchSize/keyring.MaxPush - 200, 1} {
					var changes []keyring.Signed
					for range keyring.MaxPush {
						till.key = keyring.NewDataKey()
						changes = append(changes, till.seal(keyring.Item{Scope: sales}, size))
					}
					must(till.push(changes...))
				}
			})
		}
		pushes.Wait()
		state := office.sync()
		var at keyring.Position
		for _, hash := range state.Hashes {
			if at = at.After(hash); at.Count%7 == 0 {
				rest := must(office.Sync(r.ctx, keyring.LogSync{Scope: sales, Listed: at.Count, Mark: at}))
				r.check(!rest.Diverged && slices.Equal(rest.Hashes, state.Hashes[at.Count:]), "a sync resumes anywhere")
			}
		}
		r.check(at == state.Head && at.Count == 6*keyring.MaxPush, "none is lost or doubled")
		late := r.join("late", "write")
		for _, mark := range []keyring.Position{{}, keyring.Position{}.After(state.Hashes[0]), at} {
			must(late.send(keyring.LogPush{Scope: sales, Mark: mark, Changes: []keyring.Signed{late.change()}}))
		}
		stranger := r.join("stranger")
		refused, err := stranger.push(stranger.change())
		r.expect(err, protocol.NotAllowed)
		r.check(refused.Head == keyring.Position{}, "a machine without rights does not learn how the log stands")
		at = office.sync().Head
		for _, mark := range []keyring.Position{{Count: 1}, {Count: at.Count}, at.After(keyring.Hash{})} {
			r.check(must(office.Sync(r.ctx, keyring.LogSync{Scope: sales, Mark: mark})).Diverged, "another history shows")
			r.expect(errOf(late.send(keyring.LogPush{Scope: sales, Mark: mark, Changes: []keyring.Signed{late.change()}})), protocol.Conflict)
			r.expect(errOf(office.send(keyring.LogPush{Scope: sales, Mark: mark, Changes: []keyring.Signed{office.change()}})), protocol.NotAllowed)
		}
	})
}
