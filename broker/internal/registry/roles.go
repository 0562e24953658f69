package registry

import (
	"context"
	"slices"

	"github.com/qmesh/qmesh/broker/internal/policy"
	"github.com/qmesh/qmesh/broker/internal/store"
	"github.com/qmesh/qmesh/protocol"
)

// scopeGuard ends stored definitions that have a scope. A broker from before scopes would ignore those. The store's
// format keeps it from starting, and this name, which it refuses, stops one that is running.
const scopeGuard = "(roles with a scope need a newer qmesh-broker)"

// CheckRoles returns the error with which DefineRoles would refuse definitions now.
func (r *Registry) CheckRoles(ctx context.Context, definitions []policy.Role) error {
	_, err := r.checkedRoles(ctx, definitions)
	return err
}

func (r *Registry) checkedRoles(ctx context.Context, definitions []policy.Role) (*policy.Roles, error) {
	roles, err := policy.NewRoles(definitions)
	if err == nil && roles.UseLabels() && !r.Roles().UseLabels() && r.config.CheckBrokers != nil {
		err = r.config.CheckBrokers(ctx)
	}
	return roles, err
}

// DefineRoles replaces the role definitions.
func (r *Registry) DefineRoles(ctx context.Context, definitions []policy.Role) error {
	roles, err := r.checkedRoles(ctx, definitions)
	if err != nil {
		return err
	}
	return r.update(ctx, func(tx *txn) error {
		same := func(a, b policy.Role) bool {
			return a.Name == b.Name && a.To == b.To && slices.Equal(a.Submit, b.Submit) && slices.Equal(a.Provide, b.Provide)
		}
		if slices.EqualFunc(tx.definitions, definitions, same) {
			return nil
		}
		stored, format := definitions, store.PlainFormat
		if roles.UseLabels() {
			stored, format = append(slices.Clone(definitions), policy.Role{Name: scopeGuard}), store.ScopedFormat
		}
		put(tx, rolesKey, stored)
		tx.changes = append(tx.changes, store.Stamp(format))
		tx.audit(BrokerActor.Subject, "define-roles", nil, "from the config: %v", definitions)
		return nil
	})
}

func (v *view) setRoles(value []byte) error {
	definitions, err := protocol.Unmarshal[[]policy.Role](value)
	if err != nil {
		return err
	}
	definitions = slices.DeleteFunc(definitions, func(role policy.Role) bool { return role.Name == scopeGuard })
	roles, err := policy.NewRoles(definitions)
	if err == nil {
		v.definitions, v.roles = definitions, roles
	}
	return err
}
