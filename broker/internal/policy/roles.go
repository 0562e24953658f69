// Package policy decides who may send what. Every decision is a pure function of its arguments.
package policy

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/qmesh/qmesh/protocol"
)

const (
	// Admin is the built-in role with every admin right.
	Admin = "admin"

	adminPrefix = "admin/"
	// EveryAdminRight is the pattern that covers all admin messages.
	EveryAdminRight = adminPrefix + "*"

	// maxSuggested bounds the definitions in a hint.
	maxSuggested = 4
	reloadAdvice = "to /etc/qmesh/broker.yaml, and run systemctl reload qmesh-broker"
)

// Role names the message types that its machines may send and handle. A pattern may end in "*".
type Role struct {
	Name    string   `cbor:"1,keyasint"`
	Submit  []string `cbor:"2,keyasint,omitempty"`
	Provide []string `cbor:"3,keyasint,omitempty"`
}

// Roles is the set of role definitions in force. It is immutable.
type Roles struct {
	byName     map[string]Role
	configured bool
}

// NewRoles checks definitions, and adds the built-in role.
func NewRoles(definitions []Role) (*Roles, error) {
	r := &Roles{byName: map[string]Role{Admin: {Name: Admin, Submit: []string{EveryAdminRight}}}}
	for _, role := range definitions {
		if err := protocol.CheckName("role name", role.Name); err != nil {
			return nil, err
		}
		if role.Name == Admin {
			return nil, fmt.Errorf("the role %q is built in: give yours another name", Admin)
		}
		if _, taken := r.byName[role.Name]; taken {
			return nil, fmt.Errorf("the role %q is defined twice", role.Name)
		}
		patterns := slices.Concat(role.Submit, role.Provide)
		for _, pattern := range patterns {
			if pattern != "*" && protocol.CheckMessage(strings.TrimSuffix(pattern, "*")) != nil {
				return nil, fmt.Errorf("the role %q has the pattern %q: write a message type, or its start and a final *", role.Name, pattern)
			}
			r.configured = r.configured || !isAdmin(pattern)
		}
		r.configured = r.configured || len(patterns) == 0 // a role that may do nothing is meant to restrict
		r.byName[role.Name] = role
	}
	return r, nil
}

// Configured reports whether roles restrict anything but the admin API.
func (r *Roles) Configured() bool { return r.configured }

// isAdmin reports whether a message type or pattern belongs to the admin API.
func isAdmin(message string) bool { return strings.HasPrefix(message, adminPrefix) }

// covers also works on a message that is itself a pattern, and then says whether all that it matches is covered.
func covers(patterns []string, message string) bool {
	for _, pattern := range patterns {
		prefix, open := strings.CutSuffix(pattern, "*")
		if pattern == message || open && strings.HasPrefix(message, prefix) && isAdmin(pattern) == isAdmin(message) {
			return true
		}
	}
	return false
}

// Names returns those of all roles, in order.
func (r *Roles) Names() []string { return slices.Sorted(maps.Keys(r.byName)) }

// CheckDefined returns InvalidRequest unless every name is a role. Its hint has the config to add for a machine.
func (r *Roles) CheckDefined(names []string) error {
	advice := "For more, add this under roles, with the message types to send and to handle, " + reloadAdvice + ": %s"
	if len(r.byName) == 1 {
		advice = "Leave roles out, and machines may send each other anything. To allow only what roles do, add this, " +
			"with the message types to send and to handle, " + reloadAdvice + ": roles: [%s]"
	}
	return r.checkDefined(names, "submit: [TYPE], provide: [TYPE]", advice)
}

// CheckDefinedForOperator is CheckDefined with a hint whose role has only admin rights, and so restricts no machine.
func (r *Roles) CheckDefinedForOperator(names []string) error {
	advice := "For more, add this under roles, with the admin rights to give, " + reloadAdvice + ": %s"
	if len(r.byName) == 1 {
		advice = "For fewer rights than admin has, add this, with those to give, " + reloadAdvice + ": roles: [%s]"
	}
	return r.checkDefined(names, "submit: ["+protocol.MsgAdminList+"]", advice)
}

func (r *Roles) checkDefined(names []string, patterns, advice string) error {
	if len(names) > protocol.MaxRoles {
		return protocol.Errorf(protocol.TooLarge, "a machine has at most %d roles", protocol.MaxRoles)
	}
	undefined := slices.DeleteFunc(slices.Clone(names), func(name string) bool { _, ok := r.byName[name]; return ok })
	if len(undefined) == 0 {
		return nil
	}
	var entries []string
	for _, name := range undefined {
		entry := fmt.Sprintf("{name: %s, %s}", name, patterns)
		if protocol.CheckName("role", name) == nil && len(entries) < maxSuggested && !slices.Contains(entries, entry) {
			entries = append(entries, entry)
		}
	}
	hint := fmt.Sprintf("the broker's config defines roles; it has: %.400s", strings.Join(r.Names(), ", "))
	if entries != nil {
		hint += ". " + fmt.Sprintf(advice, strings.Join(entries, ", "))
	}
	return protocol.Errorf(protocol.InvalidRequest, "there is no role %.64q", undefined[0]).WithHint("%s", hint)
}
