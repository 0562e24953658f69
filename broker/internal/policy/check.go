package policy

import (
	"slices"

	"github.com/qmesh/qmesh/protocol"
)

// Party is a connected machine, or an operator, as far as roles care.
type Party struct {
	Name     string
	Roles    []string
	Messages []string // the only message types that it may handle; empty for no limit
	// FullAdmin is set within a temporary authorization, and on the broker's own socket.
	FullAdmin bool
	// SignedIn is set for an operator or an API key, whose roles are not set as a machine's are.
	SignedIn bool
}

// MaySend returns NotAllowed unless sender, claiming a role, may submit the message.
func (r *Roles) MaySend(sender Party, claim, message string) error {
	if admin := isAdmin(message); admin && sender.FullAdmin || !admin && !r.configured {
		return nil
	}
	switch {
	case claim == "":
		return sender.denied("%s claims no role that may submit %q", sender.Name, message)
	case !slices.Contains(sender.Roles, claim):
		return sender.denied("%s does not have the role %.64q", sender.Name, claim)
	case !covers(r.byName[claim].Submit, message):
		return sender.denied("the role %q may not submit %q", claim, message)
	}
	return nil
}

// MayHandle returns NotAllowed unless receiver may be sent the message.
func (r *Roles) MayHandle(receiver Party, message string) error {
	if len(receiver.Messages) > 0 && !slices.Contains(receiver.Messages, message) {
		return protocol.Errorf(protocol.NotAllowed, "%s is not approved for the message type %q", receiver.Name, message).
			WithHint("on the broker, run: qmesh admin machine approve %s --messages TYPE,...", receiver.Name)
	}
	return r.MayProvide(receiver, message)
}

// Provides reports whether a machine with these roles may provide the message.
func (r *Roles) Provides(roles []string, message string) bool {
	return !r.configured || slices.ContainsFunc(roles, func(name string) bool { return covers(r.byName[name].Provide, message) })
}

// MayProvide is Provides with the reason.
func (r *Roles) MayProvide(receiver Party, message string) error {
	if !r.Provides(receiver.Roles, message) {
		return receiver.denied("%s has no role that may provide %q", receiver.Name, message)
	}
	return nil
}

// Check returns NotAllowed unless a call may pass.
func (r *Roles) Check(sender, receiver Party, claim, message string) error {
	if err := r.MaySend(sender, claim, message); err != nil {
		return err
	}
	return r.MayHandle(receiver, message)
}

// Claim returns the first of the sender's roles that may submit the message, or "".
func (r *Roles) Claim(sender Party, message string) string {
	for _, name := range sender.Roles {
		if covers(r.byName[name].Submit, message) {
			return name
		}
	}
	return ""
}

// Holds returns NotAllowed unless actor has an admin right, which may be a pattern, through any of its roles.
func (r *Roles) Holds(actor Party, right string) error {
	if !actor.FullAdmin && r.Claim(actor, right) == "" {
		return actor.denied("%s lacks the admin right %q", actor.Name, right)
	}
	return nil
}

// MayGrant returns NotAllowed if the roles carry an admin right that actor lacks.
func (r *Roles) MayGrant(actor Party, roles []string) error {
	for _, name := range roles {
		for _, pattern := range r.byName[name].Submit {
			if isAdmin(pattern) && r.Holds(actor, pattern) != nil {
				return actor.denied("%s cannot grant the role %q, since it lacks the admin right %q itself", actor.Name, name, pattern)
			}
		}
	}
	return nil
}

func (p Party) denied(format string, args ...any) error {
	refusal := protocol.Errorf(protocol.NotAllowed, format, args...)
	if p.SignedIn {
		return refusal.WithHint("an admin can run: qmesh admin user roles USER ROLE...; a script needs a new API key with such a role")
	}
	return refusal.WithHint("on the broker, run: qmesh admin machine roles %s ROLE...", p.Name)
}
