package cli

import (
	"context"
	"maps"
	"net/http"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/qmesh/qmesh/cmd/qmesh/internal/api"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
)

// labelFlag is the value of --label, or with a key of --site. The labels stay nil until one is given.
type labelFlag struct {
	labels *protocol.Labels
	key    string
}

func (f labelFlag) String() string { return "" }
func (f labelFlag) Type() string   { return "string" }

func (f labelFlag) Set(text string) error {
	if *f.labels == nil {
		*f.labels = make(protocol.Labels)
	}
	pairs := strings.Split(text, ",")
	if f.key != "" {
		pairs = []string{f.key + "=" + text}
	}
	for _, pair := range pairs {
		key, value, err := protocol.ParseLabel(strings.TrimSpace(pair))
		if err != nil {
			return err
		}
		if before, given := (*f.labels)[key]; given && before != value {
			return misuse("the label %s is both %s and %s", key, before, value)
		}
		(*f.labels)[key] = value
	}
	return nil
}

// replacesLabels ends the help of the flags where the machine may have labels already.
const replacesLabels = " (the labels given replace all that it had)"

func labelFlags(command *cobra.Command, labels *protocol.Labels, note string) {
	command.Flags().Var(labelFlag{labels, protocol.SiteLabel}, "site", "the `SITE` that it belongs to; short for --label site=SITE"+note)
	command.Flags().Var(labelFlag{labels, ""}, "label", "a label as `KEY=VALUE`; may be repeated"+note)
}

func (c *cli) machineLabel() *cobra.Command {
	var pick selection
	command := c.withJSON(c.command("label [MACHINE...] KEY=VALUE|KEY-...", "Set and remove labels, and leave the others as they are",
		`  qmesh admin machine label shop-1 site=paris tier=gold
  qmesh admin machine label shop-1 tier-                      # remove a label
  qmesh admin machine label --where site=paris canary=yes     # every machine of a site`,
		func(ctx context.Context, args []string) error {
			names, set, removed, err := splitLabelChanges(args, pick.where == "")
			if err != nil {
				return err
			}
			return c.changeMachines(ctx, pick, names, "Label", func(reference string) (localapi.Machine, error) {
				m, err := api.Get[localapi.Machine](ctx, c.broker(), api.Path(machineRoute, reference))
				if err != nil {
					return m, err
				}
				next := localapi.LabelAssignment{Labels: make(protocol.Labels)}
				maps.Copy(next.Labels, m.Labels)
				maps.DeleteFunc(next.Labels, func(key, _ string) bool { return slices.Contains(removed, key) })
				maps.Copy(next.Labels, set)
				return api.Send[localapi.Machine](ctx, c.broker(), http.MethodPut, api.Path(machineRoute+"/labels", m.ID), &next)
			})
		}))
	command.Args = cobra.ArbitraryArgs
	pick.flags(command)
	return command
}

// splitLabelChanges takes the first argument for a name, if one is due, even though it ends in a dash.
func splitLabelChanges(args []string, named bool) (names []string, set protocol.Labels, removed []string, err error) {
	for i, argument := range args {
		key, removes := strings.CutSuffix(argument, "-")
		switch {
		case strings.Contains(argument, "="):
			err = labelFlag{&set, ""}.Set(argument)
		case removes && (i > 0 || !named):
			removed, err = append(removed, strings.ToLower(key)), protocol.CheckName("key", key)
		case len(set)+len(removed) > 0:
			err = misuse("%q is neither KEY=VALUE nor KEY-", argument)
		default:
			names = append(names, argument)
		}
		if err != nil {
			return nil, nil, nil, usageError{err}
		}
	}
	for _, key := range removed {
		if set[key] != "" {
			return nil, nil, nil, misuse("the label %s is both set and removed", key)
		}
	}
	if len(set)+len(removed) == 0 {
		return nil, nil, nil, misuse("a label is missing: write KEY=VALUE to set one, or KEY- to remove one")
	}
	return names, set, removed, nil
}
