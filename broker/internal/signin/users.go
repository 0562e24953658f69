package signin

import (
	"context"
	"slices"
	"strings"
	"time"

	"github.com/qmesh/qmesh/broker/internal/registry"
	"github.com/qmesh/qmesh/broker/internal/store"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/pki"
)

// The admin messages that change operators.
const (
	MsgSetUserRoles  = "admin/user/set-roles"
	MsgRevokeUser    = "admin/user/revoke"
	MsgRemoveUser    = "admin/user/remove"
	MsgRevokeSession = "admin/session/revoke"
)

// user is an operator. Its ID is derived from issuer and subject, so a new name or email changes nothing.
type user struct {
	ID     string `cbor:"1,keyasint"`
	Issuer string `cbor:"2,keyasint"` // or breakGlass
	Name   string `cbor:"3,keyasint"`
	Email  string `cbor:"4,keyasint,omitempty"`
	// Epoch is random. Sessions name it, so a new one ends them all.
	Epoch      string    `cbor:"5,keyasint"`
	Groups     []string  `cbor:"6,keyasint,omitempty"` // as of the last sign-in
	Roles      []string  `cbor:"7,keyasint,omitempty"`
	Assigned   bool      `cbor:"8,keyasint,omitempty"` // Roles take the place of what the groups give
	Revoked    bool      `cbor:"9,keyasint,omitempty"`
	Password   string    `cbor:"10,keyasint,omitempty"` // in PHC form
	SignedInAt time.Time `cbor:"11,keyasint,omitzero"`
}

func userID(issuer, subject string) string { return nameFor(issuer + "\x00" + subject) }

func newEpoch() string { return pki.NewID(8) }

// roles goes by the config as it is now. A user whose groups give no role has none, whatever was assigned.
func (s *Service) roles(u user) []string {
	var mapped []string
	if p := s.providerOf(u.Issuer); p != nil {
		mapped = p.rolesFor(u.Groups)
	}
	switch {
	case u.Revoked || u.Issuer != breakGlass && len(mapped) == 0:
		return nil
	case u.Assigned:
		return u.Roles
	}
	return mapped
}

func (s *Service) principal(u user) Principal {
	name := u.Name
	if u.Email != "" {
		name = u.Email
	}
	return newPrincipal("operator", name, u.ID, s.roles(u))
}

// userOf returns a session's user, unless that has been shut out since.
func (s *Service) userOf(ctx context.Context, held session) (user, error) {
	u, _, err := store.Load[user](ctx, s.Store, userPrefix+held.UserID)
	if err == nil && (u.Epoch != held.Epoch || u.Revoked) {
		err = refusal("its user was revoked, or signed out everywhere")
	}
	return u, err
}

func (s *Service) describe(u user) localapi.Operator {
	described := localapi.Operator{
		ID: u.ID, Name: u.Name, Email: u.Email, Provider: u.Issuer, Roles: append([]string{}, s.roles(u)...), Assigned: u.Assigned, Revoked: u.Revoked,
	}
	if p := s.providerOf(u.Issuer); p != nil {
		described.Provider = p.Name
	}
	if !u.SignedInAt.IsZero() {
		described.SignedInAt = new(u.SignedInAt.UTC().Truncate(time.Second))
	}
	return described
}

// Users returns up to limit operators, in the order of their IDs.
func (s *Service) Users(ctx context.Context, after string, limit int) (users []localapi.Operator, err error) {
	err = store.Visit(ctx, s.Store, userPrefix, after, func(_ string, u user) (bool, error) {
		users = append(users, s.describe(u))
		return len(users) < limit, nil
	})
	return users, err
}

// findUser takes an ID, an email or a name.
func (s *Service) findUser(ctx context.Context, reference string) (id string, err error) {
	var named []string
	err = store.Visit(ctx, s.Store, userPrefix, "", func(_ string, u user) (bool, error) {
		if u.ID == reference {
			named = []string{u.ID}
		} else if strings.EqualFold(u.Name, reference) || strings.EqualFold(u.Email, reference) {
			named = append(named, u.ID)
		}
		return u.ID != reference, nil
	})
	switch {
	case err != nil:
		return "", err
	case len(named) == 0:
		return "", errNoUser(reference)
	case len(named) > 1:
		return "", protocol.Errorf(protocol.Conflict, "%d operators are named %.80q", len(named), reference).WithHint("use the ID from: qmesh admin user list")
	}
	return named[0], nil
}

func errNoUser(reference string) error {
	return protocol.Errorf(protocol.NotFound, "there is no operator %.80q", reference).WithHint("run: qmesh admin user list")
}

func (s *Service) changeUser(ctx context.Context, reference string, decide func(*edit[user]) error) (localapi.Operator, error) {
	id, err := s.findUser(ctx, reference)
	if err != nil {
		return localapi.Operator{}, err
	}
	u, err := change(ctx, s, userPrefix+id, func(e *edit[user]) error {
		if !e.exists {
			return errNoUser(reference)
		}
		return decide(e)
	})
	return s.describe(u), err
}

// mayAssign checks roles that an actor has named.
func (s *Service) mayAssign(actor registry.Actor, before, after []string) error {
	if err := s.Registry.Roles().CheckDefinedForOperator(after); err != nil {
		return err
	}
	return s.mayGrant(actor, before, after)
}

// mayGrant checks the roles that someone gains. Those that groups give may be undefined, and then carry no right.
func (s *Service) mayGrant(actor registry.Actor, before, after []string) error {
	added := slices.DeleteFunc(slices.Clone(after), func(role string) bool { return slices.Contains(before, role) })
	return s.Registry.Roles().MayGrant(actor.Party, added)
}

// SetUserRoles also lets a revoked operator back in. With nil, the groups decide again. A break-glass account has
// no groups, and keeps its roles.
func (s *Service) SetUserRoles(ctx context.Context, actor registry.Actor, reference string, roles []string) (localapi.Operator, error) {
	return s.changeUser(ctx, reference, func(e *edit[user]) error {
		u, before := &e.record, s.roles(e.record)
		if u.Revoked = false; roles != nil || u.Issuer != breakGlass {
			u.Roles, u.Assigned = roles, roles != nil
		}
		e.audit(actor.Subject, MsgSetUserRoles, "%s has the roles %q", s.principal(*u).Name, s.roles(*u))
		if roles == nil {
			return s.mayGrant(actor, before, s.roles(*u))
		}
		return s.mayAssign(actor, before, roles)
	})
}

// RevokeUser shuts an operator out until an admin sets its roles again.
func (s *Service) RevokeUser(ctx context.Context, actor registry.Actor, reference string) (localapi.Operator, error) {
	return s.changeUser(ctx, reference, func(e *edit[user]) error {
		e.record.Revoked, e.record.Epoch = true, newEpoch()
		e.audit(actor.Subject, MsgRevokeUser, "%s", s.principal(e.record).Name)
		return nil
	})
}

// RemoveUser forgets an operator. One from a provider may sign in again with what its groups give, so that is a grant.
func (s *Service) RemoveUser(ctx context.Context, actor registry.Actor, reference string) error {
	mayRemove := func(u user) error {
		return s.mayGrant(actor, s.roles(u), s.roles(user{Issuer: u.Issuer, Groups: u.Groups}))
	}
	found, err := s.changeUser(ctx, reference, func(e *edit[user]) error {
		e.keep = true
		return mayRemove(e.record)
	})
	if err != nil {
		return err
	}
	return s.removeMaker(ctx, actor, found.ID, func() error {
		_, err := s.changeUser(ctx, found.ID, func(e *edit[user]) error {
			e.remove = true
			e.audit(actor.Subject, MsgRemoveUser, "%s", s.principal(e.record).Name)
			return mayRemove(e.record)
		})
		return err
	})
}

// RevokeSessionsOf ends every session and login of an operator.
func (s *Service) RevokeSessionsOf(ctx context.Context, actor registry.Actor, reference string) error {
	_, err := s.changeUser(ctx, reference, func(e *edit[user]) error {
		e.record.Epoch = newEpoch()
		e.audit(actor.Subject, MsgRevokeSession, "all of %s", s.principal(e.record).Name)
		return nil
	})
	return err
}
