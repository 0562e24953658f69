// Package policy decides who may send what. Every decision is a pure function of its arguments.
package policy

import (
	"cmp"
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

// Role names the message types that its machines may send and handle. A pattern may end in "*", and one for logs or
// secrets in a label of the machine's, such as "$site".
type Role struct {
	Name    string   `cbor:"1,keyasint"`
	Submit  []string `cbor:"2,keyasint,omitempty"`
	Provide []string `cbor:"3,keyasint,omitempty"`
	// To is its scope: the machines that its calls reach.
	To protocol.Selector `cbor:"4,keyasint,omitempty"`
}

// role is a definition that is ready for use.
type role struct {
	Role
	submit, provide patterns
}

// Roles is the set of role definitions in force. It is immutable.
type Roles struct {
	byName     map[string]*role
	configured bool
	scoped     bool // some role has a scope
	relative   bool // some pattern ends in a label
}

// NewRoles checks definitions, and adds the built-in role.
func NewRoles(definitions []Role) (*Roles, error) {
	r := &Roles{byName: make(map[string]*role)}
	if slices.ContainsFunc(definitions, func(role Role) bool { return role.Name == Admin }) {
		return nil, fmt.Errorf("the role %q is built in: give yours another name", Admin)
	}
	for _, definition := range append([]Role{{Name: Admin, Submit: []string{EveryAdminRight}}}, definitions...) {
		if err := r.add(definition); err != nil {
			return nil, err
		}
	}
	return r, nil
}

func (r *Roles) add(definition Role) (err error) {
	name, added := definition.Name, &role{Role: definition}
	if err := protocol.CheckName("role name", name); err != nil {
		return err
	}
	if r.byName[name] != nil {
		return fmt.Errorf("the role %q is defined twice", name)
	}
	if added.To != "" {
		if added.To, err = protocol.ParseSelector(string(added.To)); err != nil {
			return fmt.Errorf("the role %q: to: %w", name, err)
		}
	}
	all := slices.Concat(definition.Submit, definition.Provide)
	for i, text := range all {
		p, err := parsePattern(text)
		switch {
		case err != nil:
			return fmt.Errorf("the role %q has the pattern %q: %w", name, text, err)
		case isAdmin(text) && added.To != "":
			return fmt.Errorf("the role %q has to, which would not limit its admin right %q: put that into a role of its own", name, text)
		case i < len(definition.Submit):
			added.submit = append(added.submit, p)
		default:
			added.provide = append(added.provide, p)
		}
		r.configured, r.relative = r.configured || !isAdmin(text), r.relative || p.label != ""
	}
	r.configured = r.configured || len(all) == 0 // a role that may do nothing is meant to restrict
	r.byName[name], r.scoped = added, r.scoped || added.To != ""
	return nil
}

// undefined stands for a role that a machine has kept, and the config has not.
var undefined = new(role)

func (r *Roles) role(name string) *role { return cmp.Or(r.byName[name], undefined) }

// Configured reports whether roles restrict anything but the admin API.
func (r *Roles) Configured() bool { return r.configured }

// UseLabels reports whether any decision depends on labels.
func (r *Roles) UseLabels() bool { return r.scoped || r.relative }

// GiveAdminRights reports whether one of these roles carries any.
func (r *Roles) GiveAdminRights(names []string) bool {
	return slices.ContainsFunc(names, func(name string) bool { return slices.ContainsFunc(r.role(name).Submit, isAdmin) })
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
	missing := slices.DeleteFunc(slices.Clone(names), func(name string) bool { _, ok := r.byName[name]; return ok })
	if len(missing) == 0 {
		return nil
	}
	var entries []string
	for _, name := range missing {
		entry := fmt.Sprintf("{name: %s, %s}", name, patterns)
		if protocol.CheckName("role", name) == nil && len(entries) < maxSuggested && !slices.Contains(entries, entry) {
			entries = append(entries, entry)
		}
	}
	hint := fmt.Sprintf("the broker's config defines roles; it has: %.400s", strings.Join(r.Names(), ", "))
	if entries != nil {
		hint += ". " + fmt.Sprintf(advice, strings.Join(entries, ", "))
	}
	return protocol.Errorf(protocol.InvalidRequest, "there is no role %.64q", missing[0]).WithHint("%s", hint)
}
