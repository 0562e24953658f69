package policy_test

import (
	"errors"
	"testing"

	"github.com/qmesh/qmesh/broker/internal/policy"
	"github.com/qmesh/qmesh/protocol"
)

var (
	adminOnly = []policy.Role{
		{Name: "viewer", Submit: []string{"admin/client/list"}},
		{Name: "clients", Submit: []string{"admin/client/*"}},
	}
	shop = append([]policy.Role{
		{Name: "till", Submit: []string{"print", "label/*"}},
		{Name: "printer", Provide: []string{"print", "label/*"}},
		{Name: "all", Submit: []string{"*", "adm*", "admin*"}, Provide: []string{"*"}},
	}, adminOnly...)
	temporary = policy.Party{FullAdmin: true}
)

func with(roles ...string) policy.Party { return policy.Party{Roles: roles} }

func define(t *testing.T, definitions []policy.Role) *policy.Roles {
	t.Helper()
	roles, err := policy.NewRoles(definitions)
	if err != nil {
		t.Fatal(err)
	}
	return roles
}

func TestDecisions(t *testing.T) {
	t.Parallel()
	none, admins, roles := define(t, nil), define(t, adminOnly), define(t, shop)
	limited := policy.Party{Roles: []string{"printer"}, Messages: []string{"label/a"}}
	for name, err := range map[string]error{
		"no roles":                      none.Check(with(), with(), "", "print"),
		"only admin roles":              admins.Check(with(), with(), "", "print"),
		"all four hold":                 roles.Check(with("viewer", "till"), with("viewer", "printer"), "till", "print"),
		"a pattern":                     roles.Check(with("till"), limited, "till", "label/a"),
		"a star":                        roles.Check(with("all"), with("all"), "all", "scan"),
		"the built-in role":             none.MaySend(with("admin"), "admin", "admin/token/create"),
		"a temporary authorization":     roles.MaySend(temporary, "", "admin/token/create"),
		"one admin message":             admins.MaySend(with("viewer"), "viewer", "admin/client/list"),
		"an admin pattern":              admins.MaySend(with("clients"), "clients", "admin/client/auth"),
		"granting a narrower right":     roles.MayGrant(with("clients"), []string{"viewer", "clients"}),
		"granting no admin right":       roles.MayGrant(with("viewer"), []string{"till", "all"}),
		"granting with every right":     roles.MayGrant(temporary, []string{"admin"}),
		"every right, by the role name": roles.Holds(with("admin"), policy.EveryAdminRight),
	} {
		if err != nil {
			t.Errorf("%s is denied: %v", name, err)
		}
	}
	for name, err := range map[string]error{
		"no claim":                       roles.Check(with("till"), with("printer"), "", "print"),
		"a role that it lacks":           roles.Check(with("till"), with("printer"), "all", "print"),
		"a role that is no more":         roles.Check(with("gone"), with("printer"), "gone", "print"),
		"a role that may not submit":     roles.Check(with("till", "printer"), with("printer"), "printer", "print"),
		"a longer message type":          roles.Check(with("till"), with("all"), "till", "printer"),
		"a receiver that may not":        roles.Check(with("till"), with("till"), "till", "print"),
		"a limited receiver":             roles.Check(with("till"), limited, "till", "print"),
		"a limited receiver, no roles":   none.Check(with(), limited, "", "print"),
		"a call by an admin":             roles.Check(with("admin"), with("printer"), "admin", "print"),
		"a call by a temporary admin":    roles.Check(temporary, with("printer"), "", "print"),
		"admin with no roles":            none.MaySend(with(), "", "admin/client/list"),
		"admin with no claim":            none.MaySend(with("admin"), "", "admin/client/list"),
		"admin with a false claim":       none.MaySend(with(), "admin", "admin/client/list"),
		"admin by a star":                roles.MaySend(with("all"), "all", "admin/client/list"),
		"admin outside the pattern":      roles.MaySend(with("clients"), "clients", "admin/token/create"),
		"granting a wider right":         roles.MayGrant(with("viewer"), []string{"clients"}),
		"granting admin":                 roles.MayGrant(with("clients", "all"), []string{"admin"}),
		"every right, from some of them": roles.Holds(with("clients", "all"), policy.EveryAdminRight),
	} {
		if !errors.Is(err, protocol.NotAllowed) {
			t.Errorf("%s: got %v", name, err)
		}
	}
}

func TestBadDefinitionsAreRefused(t *testing.T) {
	t.Parallel()
	for _, definitions := range [][]policy.Role{
		{{Name: ""}}, {{Name: "admin"}}, {{Name: "a"}, {Name: "a"}},
		{{Name: "a", Submit: []string{"*print"}}}, {{Name: "a", Provide: []string{""}}},
	} {
		if _, err := policy.NewRoles(definitions); err == nil {
			t.Errorf("%v is accepted", definitions)
		}
	}
}
