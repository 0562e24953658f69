// Package access decides what each program on this host may do.
package access

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync/atomic"

	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/localapi/server"
	"github.com/qmesh/qmesh/protocol"
)

// Rule gives one user, group or account the message types that it may call and handle, and the logs and secrets that
// it may use. A pattern may end in "*".
type Rule struct {
	User, Group, Account        string
	Call, Handle, Logs, Secrets []string
}

// Check returns an error unless the rule can be applied.
func (r Rule) Check() error {
	if named := slices.DeleteFunc([]string{r.User, r.Group, r.Account}, func(name string) bool { return name == "" }); len(named) != 1 {
		return errors.New("it must have exactly one of user, group and account")
	}
	for _, pattern := range slices.Concat(r.Call, r.Handle, r.Logs, r.Secrets) {
		if pattern != "*" && protocol.CheckMessage(strings.TrimSuffix(pattern, "*")) != nil {
			return fmt.Errorf("%.40q is neither a name nor the start of one with a final *", pattern)
		}
	}
	if r.Account != "" {
		return protocol.CheckName("account name", r.Account)
	}
	return nil
}

// Rules are those in force. With none, every app may do everything; with any, what none allows is denied.
type Rules struct {
	current atomic.Pointer[[]Rule]
	names   names
}

// Set replaces the rules.
func (r *Rules) Set(rules []Rule) { r.current.Store(&rules) }

func (r *Rules) list() []Rule {
	if rules := r.current.Load(); rules != nil {
		return *rules
	}
	return nil
}

// Mentions reports whether a rule names the account.
func (r *Rules) Mentions(account string) bool {
	return slices.ContainsFunc(r.list(), func(rule Rule) bool { return rule.Account == account })
}

// MayCall returns NotAllowed unless the app may send the message. A forward may, since root has configured it.
func (r *Rules) MayCall(app server.App, message string) error {
	if app.Forward != "" || len(r.list()) == 0 {
		return nil
	}
	return r.decide(OwnerOf(app), "call", message, func(rule Rule) []string { return rule.Call })
}

// MayPing returns NotAllowed unless the app may call something.
func (r *Rules) MayPing(app server.App) error {
	return r.decide(OwnerOf(app), "call anything, or send", protocol.MsgPing, func(rule Rule) []string {
		if len(rule.Call) == 0 {
			return nil
		}
		return []string{protocol.MsgPing}
	})
}

// MayHandle returns NotAllowed unless a device's owner may handle the message.
func (r *Rules) MayHandle(owner *Owner, message string) error {
	return r.decide(owner, "handle", message, func(rule Rule) []string { return rule.Handle })
}

// MayUseLog returns NotAllowed unless the app may read and append to the log.
func (r *Rules) MayUseLog(app server.App, name string) error {
	return r.decide(OwnerOf(app), "use the log", name, func(rule Rule) []string { return rule.Logs })
}

// MayUseSecret returns NotAllowed unless the app may get and put the secret. That takes a rule even where there are none.
func (r *Rules) MayUseSecret(app server.App, name string) error {
	if !app.Privileged && len(r.list()) == 0 {
		return protocol.Errorf(protocol.NotAllowed, "secrets are for root and the sidecar's own user").
			WithHint("run the command with sudo, or add a rule with secrets under apps in the sidecar's config")
	}
	return r.decide(OwnerOf(app), "use the secret", name, func(rule Rule) []string { return rule.Secrets })
}

func (r *Rules) decide(who *Owner, verb, message string, patterns func(Rule) []string) error {
	rules := r.list()
	covers := func(pattern string) bool {
		prefix, open := strings.CutSuffix(pattern, "*")
		return pattern == message || open && strings.HasPrefix(message, prefix)
	}
	allows := func(rule Rule) bool { return slices.ContainsFunc(patterns(rule), covers) && r.applies(rule, who) }
	if who == nil || len(rules) == 0 || slices.ContainsFunc(rules, allows) {
		return nil
	}
	return protocol.Errorf(protocol.NotAllowed, "no rule lets %s %s %q", cmp.Or(who.TrustedAccount, r.names.user(who.UID).name), verb, message).
		WithHint("add one under apps in the sidecar's config, and reload it; a rule for an account needs one that root has made")
}

func (r *Rules) applies(rule Rule, who *Owner) bool {
	switch {
	case rule.Account != "":
		return rule.Account == who.TrustedAccount
	case rule.User != "":
		return r.names.user(who.UID).is(rule.User)
	}
	return slices.ContainsFunc(who.Groups, func(gid uint32) bool { return r.names.group(gid).is(rule.Group) })
}

// Visible returns a device with the message types that the app may call, and whether there are any.
func (r *Rules) Visible(app server.App, offer protocol.Offer) (localapi.MeshDevice, bool) {
	messages := slices.DeleteFunc(slices.Clone(offer.Device.Messages), func(message string) bool { return r.MayCall(app, message) != nil })
	return localapi.MeshDevice{
		Machine: offer.Machine, Name: offer.Device.Name, Type: offer.Device.Type, Messages: messages, Healthy: offer.Device.Health.Passes(),
	}, len(messages) > 0
}

// Name returns what a handler is told in Qmesh-App. No user's name has a colon, so the kinds cannot be confused.
func (r *Rules) Name(app server.App) string {
	switch {
	case app.Forward != "":
		return "forward:" + app.Forward
	case app.Login != nil && app.Login.Trusted:
		return "account:" + app.Login.Name
	case app.Login != nil: // anyone may take a free name, so it counts only beside its maker's
		return "account:" + app.Login.CreatedBy + "/" + app.Login.Name
	case app.Container:
		return "container:" + r.names.user(app.UID).name
	}
	return r.names.user(app.UID).name
}
