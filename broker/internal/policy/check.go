package policy

import (
	"slices"

	"github.com/qmesh/qmesh/protocol"
)

// Party is a connected machine, or an operator, as far as roles care.
type Party struct {
	Name     string
	Roles    []string
	Labels   protocol.Labels
	Messages []string // the only message types that it may handle; empty for no limit
	// FullAdmin is set within a temporary authorization, and on the broker's own socket.
	FullAdmin bool
	// SignedIn is set for an operator or an API key, whose roles are not set as a machine's are.
	SignedIn bool
}

// MaySend returns NotAllowed unless sender, claiming a role, may submit the message to some machine.
func (r *Roles) MaySend(sender Party, claim, message string) error {
	if admin := isAdmin(message); admin && sender.FullAdmin || !admin && !r.configured || message == protocol.MsgPing {
		return nil
	}
	switch {
	case claim == "":
		return sender.denied("%s claims no role that may submit %q", sender.Name, message)
	case !slices.Contains(sender.Roles, claim):
		return sender.denied("%s does not have the role %.64q", sender.Name, claim)
	case !r.role(claim).submit.cover(message, sender.Labels):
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
	if r.configured && r.provider(receiver, message) == "" {
		return receiver.denied("%s has no role that may provide %q", receiver.Name, message)
	}
	return nil
}

func (r *Roles) provider(receiver Party, message string) string {
	return r.first(receiver, func(role *role) bool { return role.provide.cover(message, receiver.Labels) })
}

// first returns the first of a party's roles that fits, or "".
func (r *Roles) first(p Party, fits func(*role) bool) string {
	for _, name := range p.Roles {
		if fits(r.role(name)) {
			return name
		}
	}
	return ""
}

// Claim returns the first of the sender's roles that may submit the message, or "".
func (r *Roles) Claim(sender Party, message string) string {
	return r.first(sender, func(role *role) bool { return role.submit.cover(message, sender.Labels) })
}

// InScope reports whether the claimed role reaches the receiver, or with no claim, whether one that may submit the
// message does. What lies outside is hidden from the sender.
func (r *Roles) InScope(sender, receiver Party, claim, message string) bool {
	if !r.scoped || message == protocol.MsgPing {
		return true
	}
	if claim == "" {
		return r.claimFor(sender, receiver, message) != ""
	}
	return r.role(claim).To.Matches(receiver.Labels, sender.Labels)
}

func (r *Roles) claimFor(sender, receiver Party, message string) string {
	return r.first(sender, func(role *role) bool {
		return role.submit.cover(message, sender.Labels) && role.To.Matches(receiver.Labels, sender.Labels)
	})
}

// Check returns NotAllowed unless a call may pass.
func (r *Roles) Check(sender, receiver Party, claim, message string) error {
	if message == protocol.MsgPing {
		return r.mayPing(sender, receiver)
	}
	if err := r.MaySend(sender, claim, message); err != nil {
		return err
	}
	if !r.InScope(sender, receiver, claim, message) {
		return protocol.Errorf(protocol.NotAllowed, "the role %q reaches only machines that match %s, and %s does not", claim, r.role(claim).To, receiver.Name).
			WithHint("%s", ExplainHint(sender, receiver.Name, protocol.Resolve{Message: message, Role: claim}))
	}
	return r.MayHandle(receiver, message)
}

// Decide is Check for a sender that may have claimed no role, and then gets the first that allows this receiver. It
// returns the role that the handler is told, which is none if no roles are configured and the sender lacks the claim.
func (r *Roles) Decide(sender, receiver Party, claim, message string) (string, error) {
	if claim == "" {
		if claim = r.claimFor(sender, receiver, message); claim == "" {
			claim = r.Claim(sender, message) // for the reason
		}
	}
	if err := r.Check(sender, receiver, claim, message); err != nil || !slices.Contains(sender.Roles, claim) {
		return "", err
	}
	return claim, nil
}

// MayCall reports whether Decide would allow one of the messages. It is quick to say no.
func (r *Roles) MayCall(sender, receiver Party, messages ...string) bool {
	return slices.ContainsFunc(messages, func(message string) bool {
		if r.configured && r.claimFor(sender, receiver, message) == "" {
			return false
		}
		_, err := r.Decide(sender, receiver, "", message)
		return err == nil
	})
}

// Reaches reports whether the receiver is in the scope of any of the sender's roles that may submit something.
func (r *Roles) Reaches(sender, receiver Party) bool {
	return r.reaches(sender, receiver, func(pattern) bool { return true })
}

func (r *Roles) reaches(sender, receiver Party, counts func(pattern) bool) bool {
	return !r.configured || r.first(sender, func(role *role) bool {
		return slices.ContainsFunc(role.submit, counts) && role.To.Matches(receiver.Labels, sender.Labels)
	}) != ""
}

// mayPing lets a machine find out whether one in its scope is there, or one that may call it. Whoever may list machines
// knows that of all.
func (r *Roles) mayPing(sender, receiver Party) error {
	isCall := func(p pattern) bool { return !isAdmin(p.start) && !isStored(p.start) }
	isProvided := func(submitted pattern) bool {
		meets := func(p pattern) bool {
			return isCall(p) && (p.covers(submitted.start, nil) || submitted.covers(p.start, nil))
		}
		return isCall(submitted) && r.first(sender, func(role *role) bool { return slices.ContainsFunc(role.provide, meets) }) != ""
	}
	if sender.Name == receiver.Name || r.reaches(sender, receiver, isCall) || r.reaches(receiver, sender, isProvided) ||
		r.Holds(sender, protocol.MsgAdminList) == nil {
		return nil
	}
	if r.first(sender, func(role *role) bool { return role.To != "" }) != "" {
		return protocol.Errorf(protocol.NotAllowed, "%s is outside the scope of the roles of %s", receiver.Name, sender.Name).
			WithHint("on the broker, compare their labels: qmesh admin machine list")
	}
	return sender.denied("no role lets %s and %s call each other", sender.Name, receiver.Name)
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
		for _, pattern := range r.role(name).Submit {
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
