package registry_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/qmesh/qmesh/broker/internal/policy"
	"github.com/qmesh/qmesh/broker/internal/registry"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/pki"
)

// arrive enrols a machine with a new token, and returns its record.
func (r *model) arrive(name string, order registry.TokenOrder) *registry.Machine {
	r.t.Helper()
	token, err := r.token(order)
	r.must(err)
	return r.arriveWith(name, token)
}

func (r *model) arriveWith(name string, token *registry.Token) *registry.Machine {
	r.t.Helper()
	cert, err := r.Provision(r.t.Context(), token.ID, name, r.csr(name), remote)
	r.must(err)
	identity, err := pki.IdentityOf(cert)
	r.must(err)
	return r.Machine(identity.ID)
}

func (r *model) letIn(m *registry.Machine, approval registry.Approval) error {
	_, err := r.Approve(r.t.Context(), registry.BrokerActor, m.ID, approval)
	return err
}

func TestATokenMadeAsItsMakerIsRevokedDoesNotApprove(t *testing.T) {
	withRegistry(t, func(r *model) {
		ctx, boss := r.t.Context(), r.arrive("boss", registry.TokenOrder{})
		r.must(r.letIn(boss, registry.Approval{Roles: []string{"admin"}}))
		actor := registry.Actor{Subject: boss.Subject(), Party: r.Machine(boss.ID).Party(boss.CreatedAt)}
		approves := func(name string) bool {
			_, token, err := r.CreateToken(ctx, actor, registry.TokenOrder{Approve: true, MaxUses: 5})
			r.must(err)
			return r.arriveWith(name, token).Approved
		}
		if !approves("before") {
			r.t.Fatal("the token of a maker in good standing does not approve")
		}
		_, err := r.Revoke(ctx, registry.BrokerActor, boss.ID)
		r.must(err)
		if approves("after") {
			r.t.Fatal("the token of a revoked maker approves")
		}
	})
}

// A replacement ends only as much of what the old host made as fits into its own change.
func TestNoTokenOfAReplacedHostApproves(t *testing.T) {
	withRegistry(t, func(r *model) {
		ctx := r.t.Context()
		enrol := func() {
			terms, err := r.Terms(registry.BrokerActor, "boss", "", registry.Approval{Roles: []string{"admin"}, Replace: true})
			r.must(err)
			_, err = r.Enrol(ctx, terms, r.csr("boss"), remote)
			r.must(err)
		}
		enrol()
		boss := r.Holder("boss")
		for range 80 {
			_, _, err := r.CreateToken(ctx, registry.Actor{Subject: boss.Subject(), Party: boss.Party(boss.CreatedAt)}, registry.TokenOrder{Approve: true, MaxUses: 5})
			r.must(err)
		}
		enrol()
		for _, token := range r.Tokens() {
			if token.Approves() {
				if r.arriveWith("thief", token).Approved {
					r.t.Fatal("the token of a replaced host approves")
				}
				return
			}
		}
		r.t.Fatal("the replacement has missed no token, so the test needs more")
	})
}

func TestAMachineThatChangesTokensNeedsRoom(t *testing.T) {
	withRegistry(t, func(r *model) {
		ctx := r.t.Context()
		full, err := r.token(registry.TokenOrder{Lifetime: day})
		r.must(err)
		for i := range protocol.MaxPendingPerToken {
			r.arriveWith(fmt.Sprint("m", i), full)
		}
		csr := r.csr("late")
		other, err := r.token(registry.TokenOrder{Lifetime: day})
		r.must(err)
		_, err = r.Provision(ctx, other.ID, "late", csr, remote)
		r.must(err)
		_, err = r.Provision(ctx, full.ID, "late", csr, remote)
		r.expect(err, protocol.Busy)
	})
}

func TestASpareTakesTheLabelsOfItsPlace(t *testing.T) {
	withRegistry(t, func(r *model) {
		paris := protocol.Labels{"site": "paris"}
		for i, c := range []struct {
			holder, named protocol.Labels
			want          string
		}{{paris, nil, "site=paris"}, {nil, nil, "site=depot,spare=yes"}, {paris, protocol.Labels{"tier": "gold"}, "tier=gold"}} {
			name := fmt.Sprint("till-", i)
			r.arrive(name, registry.TokenOrder{Labels: c.holder, Approve: true, MaxUses: 1})
			spare := r.arrive(name, registry.TokenOrder{Labels: protocol.Labels{"site": "depot", "spare": "yes"}})
			r.must(r.letIn(spare, registry.Approval{Replace: true, Labels: c.named}))
			if got := r.Machine(spare.ID).Labels.String(); got != c.want {
				r.t.Errorf("%s has the labels %s, not %s", name, got, c.want)
			}
		}
	})
}

func TestATokensRoleThatHasBecomeAnAdminsMustBeNamed(t *testing.T) {
	withRegistry(t, func(r *model) {
		ctx, till := r.t.Context(), []string{"till"}
		r.must(r.DefineRoles(ctx, []policy.Role{{Name: "till", Submit: []string{"print"}}}))
		named, assigned := r.arrive("a", registry.TokenOrder{Roles: till}), r.arrive("b", registry.TokenOrder{Roles: till})
		r.must(r.DefineRoles(ctx, []policy.Role{{Name: "till", Submit: []string{"admin/client/list"}}}))
		r.stop()
		r.start()
		r.expect(r.letIn(named, registry.Approval{}), protocol.InvalidState)
		r.must(r.letIn(named, registry.Approval{Roles: till}))
		_, err := r.SetRoles(ctx, registry.BrokerActor, assigned.ID, till)
		r.must(err)
		r.must(r.letIn(assigned, registry.Approval{}))
	})
}

func TestANameThatTwoHaveRenamesNeither(t *testing.T) {
	withRegistry(t, func(r *model) {
		ctx := r.t.Context()
		live, newcomer := r.arrive("till", registry.TokenOrder{Approve: true, MaxUses: 1}), r.arrive("till", registry.TokenOrder{})
		r.must(r.UpdateInfo(ctx, live.ID, protocol.MachineInfo{Renamable: true}))
		_, err := r.Rename(ctx, registry.BrokerActor, "Till", "other")
		if r.expect(err, protocol.Conflict); !strings.Contains(err.Error(), live.ID) || !strings.Contains(err.Error(), newcomer.ID) {
			r.t.Fatalf("the refusal lacks an ID: %v", err)
		}
		_, err = r.Revoke(ctx, registry.BrokerActor, newcomer.ID)
		r.must(err)
		_, err = r.Rename(ctx, registry.BrokerActor, "till", "other")
		r.must(err)
	})
}
