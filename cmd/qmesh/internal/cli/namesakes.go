package cli

import (
	"context"
	"maps"
	"net/url"
	"slices"
	"strings"

	"github.com/qmesh/qmesh/cmd/qmesh/internal/api"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
)

// Several machines may have one name: its holder, and newcomers that wait. What is looked up here only informs the
// operator, so whoever may not list machines is told nothing, and the change goes ahead.

// named returns the machines of a name that are not revoked.
func (c *cli) named(ctx context.Context, name string) []localapi.Machine {
	machines, _ := c.machinesWhere(ctx, "", url.Values{"q": {name}})
	return slices.DeleteFunc(machines, func(m localapi.Machine) bool {
		return !strings.EqualFold(m.Name, name) || m.Status == protocol.StatusRevoked.String()
	})
}

// lookUp returns the machine that the broker takes a reference for, or an empty record.
func (c *cli) lookUp(ctx context.Context, reference string) localapi.Machine {
	m, _ := api.Get[localapi.Machine](ctx, c.broker(), api.Path(machineRoute, reference))
	return m
}

// confirmHolder asks before a name that several machines have shuts out its holder. A script is not asked.
func (c *cli) confirmHolder(ctx context.Context, verb, name string) error {
	if !isTerminal(c.in) {
		return nil
	}
	machines := c.named(ctx, name)
	if len(machines) < 2 {
		return nil
	}
	holder := c.lookUp(ctx, name)
	if holder.ID == "" { // none holds it, and the broker refuses to choose
		return nil
	}
	c.say("%d machines are named %s:", len(machines), holder.Name)
	for _, m := range machines[:min(len(machines), maxNamed)] {
		c.say("    %s  %s, enrolled %s from %s", m.ID, m.Status, when(m.CreatedAt), m.RemoteIP)
	}
	answer, err := c.ask(ctx, printable(verb+" "+holder.ID+", which is "+holder.Status+" and holds the name? [y/N] "))
	if answer = strings.ToLower(answer); err == nil && answer != "y" && answer != "yes" {
		return protocol.Errorf(protocol.InvalidRequest, "nothing is changed").WithHint("give the ID of the machine that you mean")
	}
	return err
}

// rivals returns the records whose labels an approval may remove, as they are before it.
func (c *cli) rivals(ctx context.Context, reference string, approval localapi.Approval) []localapi.Machine {
	if approval.Labels == nil && !approval.Replace {
		return nil
	}
	if machines := c.named(ctx, reference); len(machines) > 0 {
		return machines
	}
	m := c.lookUp(ctx, reference)
	if approval.Replace && m.Name != "" {
		return c.named(ctx, m.Name)
	}
	return []localapi.Machine{m}
}

// sayLabelsLost names the labels that an approved machine had, or the holder that it replaced, and that it now lacks.
func (c *cli) sayLabelsLost(before []localapi.Machine, m localapi.Machine) {
	had := make(protocol.Labels)
	for _, was := range before {
		if was.ID == m.ID || was.Status != protocol.StatusPending.String() {
			maps.Copy(had, was.Labels)
		}
	}
	if lost := lacking(had, m.Labels); lost != "" {
		c.say("These labels are removed from %s: %s.", m.Name, lost)
	}
}

// sayHandover tells what follows when a new host takes the record of a holder, with these labels unless they are nil.
func (c *cli) sayHandover(holder localapi.Machine, labels protocol.Labels) {
	c.say("When the new host enrols, the old one is shut out, and approve is switched off for any token that let the old one in.")
	if lost := lacking(holder.Labels, labels); labels != nil && lost != "" {
		c.say("These labels are then removed from %s: %s.", holder.Name, lost)
	}
}

// lacking spells the labels whose keys have gone.
func lacking(before, after protocol.Labels) string {
	lost := maps.Clone(before)
	maps.DeleteFunc(lost, func(key, _ string) bool { return after[key] != "" })
	return lost.String()
}
