package cli

import (
	"context"
	"errors"
	"fmt"
	"net/url"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/qmesh/qmesh/cmd/qmesh/internal/api"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
)

// maxNamed is how many machines a sentence names.
const maxNamed = 10

// selection is how a command picks the machines that it changes, if not by their names.
type selection struct {
	where  protocol.Selector
	status string // narrows what the selector finds
	yes    bool
}

func (s *selection) flags(command *cobra.Command) {
	whereFlag(command, &s.where, "in place of names: the machines")
	command.Flags().BoolVarP(&s.yes, "yes", "y", false, "do not ask before a change to several machines")
}

// picked is a machine that is to be changed.
type picked struct{ reference, name string }

// changeMachines applies a change to each machine, and asks first if they are several or come from a selector. One that
// fails does not stop the others.
func (c *cli) changeMachines(ctx context.Context, s selection, names []string, verb string, change func(reference string) (localapi.Machine, error)) error {
	if names = words(names); len(names) == 1 && s.where == "" {
		return c.reportMachine(change(names[0]))
	}
	machines, err := c.pick(ctx, s, names)
	if err == nil {
		err = c.confirm(ctx, s, verb, machines)
	}
	if err != nil {
		return err
	}
	// The order may travel over the link of a machine that it shuts out.
	if own := c.ownMachine(ctx); own != nil {
		if i := slices.IndexFunc(machines, func(m picked) bool { return own.is(m.reference) }); i >= 0 {
			last := machines[i]
			machines = append(slices.Delete(machines, i, i+1), last)
		}
	}
	done := localapi.MachineList{Machines: []localapi.Machine{}, Where: s.where}
	for _, target := range machines {
		m, err := change(target.reference)
		if ctx.Err() != nil {
			return err
		}
		if err != nil {
			c.say("%s: %s", target.name, describeError(err))
		} else if done.Machines = append(done.Machines, m); !c.json {
			c.sayStanding(m)
		}
	}
	if c.json {
		err = printJSON(c, done)
	}
	if failed := len(machines) - len(done.Machines); failed > 0 {
		return fmt.Errorf("%d of %d machines are not changed", failed, len(machines))
	}
	return err
}

func (c *cli) pick(ctx context.Context, s selection, names []string) (machines []picked, err error) {
	switch {
	case s.where == "" && len(names) == 0:
		return nil, misuse("MACHINE is missing")
	case s.where != "" && len(names) > 0:
		return nil, misuse("give names or --where, and not both")
	}
	for _, name := range names {
		// A misspelt name changes nothing. Any other refusal is left to the change, which may need other rights.
		if _, err := api.Get[localapi.Machine](ctx, c.broker(), api.Path(machineRoute, name)); errors.Is(err, protocol.NotFound) {
			return nil, err
		}
		if machine := (picked{name, name}); !slices.Contains(machines, machine) {
			machines = append(machines, machine)
		}
	}
	if s.where == "" {
		return machines, nil
	}
	found, err := c.machinesWhere(ctx, s.where, url.Values{"status": {s.status}})
	for _, m := range found {
		if m.Status != protocol.StatusRevoked.String() {
			machines = append(machines, picked{m.ID, m.Name})
		}
	}
	if err == nil && len(machines) == 0 {
		return nil, protocol.Errorf(protocol.NotFound, "no %s matches %s", strings.TrimSpace(s.status+" machine"), s.where).
			WithHint("see the labels with: qmesh admin machine list")
	}
	return machines, err
}

func (c *cli) confirm(ctx context.Context, s selection, verb string, machines []picked) error {
	names := make([]string, len(machines))
	for i, m := range machines {
		names[i] = m.name
	}
	count := counted(len(machines), "machine")
	if c.say("%s: %s.", count, someOf(names)); s.yes {
		return nil
	}
	return c.agree(ctx, fmt.Sprintf("%s %s?", verb, count))
}

// agree returns an error unless the answer is yes.
func (c *cli) agree(ctx context.Context, question string) error {
	answer, err := c.ask(ctx, question+" [y/N] ")
	if !isTerminal(c.in) {
		c.say("")
	}
	if answer = strings.ToLower(answer); err == nil && answer != "y" && answer != "yes" {
		return protocol.Errorf(protocol.InvalidRequest, "nothing is changed").WithHint("answer y, or add --yes")
	}
	return err
}

func counted(count int, noun string) string {
	if count != 1 {
		noun += "s"
	}
	return fmt.Sprint(count, " ", noun)
}

func someOf(names []string) string {
	if len(names) <= maxNamed {
		return strings.Join(names, ", ")
	}
	return fmt.Sprintf("%s and %d more", strings.Join(names[:maxNamed], ", "), len(names)-maxNamed)
}
