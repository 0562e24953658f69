package policy

import (
	"slices"

	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/keyring"
)

// grants reports whether a role's patterns give a log or a secret. A scope does not limit those, so in a role that has
// one only a pattern which names them does.
func (r *role) grants(list patterns, name keyring.Scope, own protocol.Labels) bool {
	return slices.ContainsFunc(list, func(p pattern) bool { return (r.To == "" || isStored(p.start)) && p.covers(string(name), own) })
}

// Reads reports whether a machine may read a log.
func (r *Roles) Reads(reader Party, log keyring.Scope) bool {
	return !r.configured || r.first(reader, func(role *role) bool { return role.grants(role.provide, log, reader.Labels) }) != ""
}

// MayRead is Reads with the reason.
func (r *Roles) MayRead(reader Party, log keyring.Scope) error {
	if !r.Reads(reader, log) {
		return reader.denied("%s has no role that may provide %q", reader.Name, log)
	}
	return nil
}

// MayWrite returns NotAllowed unless a machine may append to a log, or put a secret.
func (r *Roles) MayWrite(writer Party, name keyring.Scope) error {
	if r.configured && r.first(writer, func(role *role) bool { return role.grants(role.submit, name, writer.Labels) }) == "" {
		return writer.denied("%s claims no role that may submit %q", writer.Name, name)
	}
	return nil
}
