package admin

import (
	"context"

	"github.com/qmesh/qmesh/broker/internal/registry"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
)

// onNamed makes a route that does something to the thing that its path names.
func onNamed[Out any](do func(context.Context, registry.Actor, string) (Out, error)) func(*exchange) error {
	return withBody(func(ctx context.Context, actor registry.Actor, name string, _ struct{}) (Out, error) {
		return do(ctx, actor, name)
	})
}

func withBody[In, Out any](do func(context.Context, registry.Actor, string, In) (Out, error)) func(*exchange) error {
	return func(x *exchange) error {
		in, err := readJSON[In](x)
		if err != nil {
			return err
		}
		out, err := do(x.context(), x.caller.Actor, x.request.PathValue("name"), in)
		return replyUnless(x, out, err)
	}
}

func deleting(do func(context.Context, registry.Actor, string) error) func(*exchange) error {
	return func(x *exchange) error {
		return noContent(x, do(x.context(), x.caller.Actor, x.request.PathValue("name")))
	}
}

func (s *Service) listUsers(x *exchange) error {
	users, next, err := list(x, s.SignIn.Users, func(u localapi.Operator) string { return u.ID })
	return replyUnless(x, localapi.OperatorList{Users: users, Next: next}, err)
}

func (s *Service) setUserRoles(ctx context.Context, actor registry.Actor, name string, order localapi.RoleAssignment) (localapi.Operator, error) {
	if order.Roles == nil {
		return localapi.Operator{}, errNoRoles()
	}
	return s.SignIn.SetUserRoles(ctx, actor, name, order.Roles)
}

func (s *Service) resetUserRoles(ctx context.Context, actor registry.Actor, name string) (localapi.Operator, error) {
	return s.SignIn.SetUserRoles(ctx, actor, name, nil)
}

func (s *Service) setBreakGlass(x *exchange) error {
	if !x.caller.OnHub {
		return protocol.Errorf(protocol.NotAllowed, "break-glass accounts are set from the hub's shell alone").
			WithHint("on the hub, run: sudo qmesh admin break-glass set NAME")
	}
	return withBody(s.SignIn.SetBreakGlass)(x)
}

func (s *Service) listSessions(x *exchange) error {
	sessions, next, err := list(x, s.SignIn.Sessions, func(open localapi.Session) string { return open.ID })
	return replyUnless(x, localapi.SessionList{Sessions: sessions, Next: next}, err)
}

func (s *Service) revokeSession(ctx context.Context, actor registry.Actor, id string) error {
	return s.SignIn.RevokeSession(ctx, actor.Subject, id)
}

func (s *Service) rotateKey(x *exchange) error {
	return noContent(x, s.SignIn.RotateKey(x.context(), x.caller.Subject))
}

func (s *Service) listAPIKeys(x *exchange) error {
	keys, next, err := list(x, s.SignIn.APIKeys, func(key localapi.APIKey) string { return key.ID })
	return replyUnless(x, localapi.APIKeyList{Keys: keys, Next: next}, err)
}

func (s *Service) createAPIKey(ctx context.Context, actor registry.Actor, _ string, order localapi.NewAPIKey) (localapi.APIKey, error) {
	return s.SignIn.CreateAPIKey(ctx, actor, order)
}
