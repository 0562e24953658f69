package cli

import (
	"context"
	"net/http"
	"strings"

	"github.com/spf13/cobra"

	"github.com/qmesh/qmesh/cmd/qmesh/internal/api"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
)

const codeRoute = "/v1/admin/codes/{}"

func (c *cli) code() *cobra.Command {
	show := c.withJSON(c.command("show CODE", "Show the machine that has a code", "  qmesh admin code show BCDF-GHJK", func(ctx context.Context, args []string) error {
		applicant, err := api.Get[localapi.Applicant](ctx, c.broker(), api.Path(codeRoute, args[0]))
		return c.reportApplicant(applicant, err, "")
	}))
	deny := c.withJSON(c.command("deny CODE", "Turn a machine away", "  qmesh admin code deny BCDF-GHJK", func(ctx context.Context, args []string) error {
		applicant, err := api.Send[localapi.Applicant](ctx, c.broker(), http.MethodPost, api.Path(codeRoute+"/deny", args[0]), &api.None{})
		return c.reportApplicant(applicant, err, "The code is denied.")
	}))
	return group("code", "Approve and deny the codes that machines show", c.codeList(), c.codeApprove(), deny, show)
}

func (c *cli) codeList() *cobra.Command {
	return c.withJSON(c.command("list", "List the machines that wait with a code; only a machine itself shows its code", "  qmesh admin code list",
		func(ctx context.Context, _ []string) error {
			list, err := api.Get[localapi.ApplicantList](ctx, c.broker(), "/v1/admin/codes")
			if err != nil {
				return olderBroker(err, "cannot list the machines that wait with a code")
			}
			if list.More {
				c.say("More machines wait than one list holds.")
			}
			return listing(c, list, list.Applicants, "No machine waits with a code.", "NAME ADDRESS PLATFORM MODEL VERSION EXPIRES",
				func(a localapi.WaitingApplicant) []string {
					return []string{a.Name, a.Address, a.Platform, a.Model, a.Version, when(a.ExpiresAt)}
				})
		}))
}

func (c *cli) codeApprove() *cobra.Command {
	var admission localapi.Admission
	var roles []string
	var yes bool
	command := c.withJSON(c.command("approve CODE", "Let the machine in that shows a code",
		"  qmesh admin code approve BCDF-GHJK\n  qmesh admin code approve BCDF-GHJK --roles till     # a role from the broker's config",
		func(ctx context.Context, args []string) error {
			if roles != nil {
				admission.Roles = words(roles)
			}
			asks := isTerminal(c.in) && isTerminal(c.out) && !yes && !c.json
			if asks {
				applicant, err := api.Get[localapi.Applicant](ctx, c.broker(), api.Path(codeRoute, args[0]))
				if err := c.reportApplicant(applicant, err, ""); err != nil {
					return err
				}
				if answer, err := c.ask(ctx, "Does the machine show this very pin? [y/N] "); err != nil || !strings.HasPrefix(strings.ToLower(answer), "y") {
					return protocol.Errorf(protocol.NotApproved, "nothing is approved").WithHint("with another pin, the machine is not talking to this broker")
				}
			}
			var holder localapi.Machine
			if admission.Replace {
				if applicant, _ := api.Get[localapi.Applicant](ctx, c.broker(), api.Path(codeRoute, args[0])); applicant.Holder != "" {
					holder = c.lookUp(ctx, applicant.Holder)
				}
			}
			applicant, err := api.Send[localapi.Applicant](ctx, c.broker(), http.MethodPost, api.Path(codeRoute+"/approve", args[0]), &admission)
			if err == nil && asks {
				c.say("%s is approved.", applicant.Name)
			} else {
				err = c.reportApplicant(applicant, err, applicant.Name+" is approved.")
			}
			if err == nil && !c.json && admission.Replace && holder.ID+applicant.Holder != "" {
				c.sayHandover(holder, admission.Labels)
			}
			return err
		}))
	flags := command.Flags()
	flags.StringArrayVar(&roles, "roles", nil, "its `ROLES`, with commas between")
	flags.BoolVar(&admission.Replace, "replace", false, "give it the record of the machine that has its name, and shut that host out")
	labelFlags(command, &admission.Labels, replacesLabels)
	flags.BoolVarP(&yes, "yes", "y", false, "do not ask whether the pins agree")
	return command
}

func (c *cli) reportApplicant(a localapi.Applicant, err error, done string) error {
	switch {
	case err != nil:
		return err
	case c.json:
		return printJSON(c, a)
	}
	rows := [][]string{{"Name", a.Name}, {"Address", a.Address}, {"Platform", a.Platform}, {"Model", a.Model}, {"Version", a.Version}, {"Pin", a.Pin}}
	if a.Holder != "" {
		rows = append(rows, []string{"Name held by", a.Holder})
	}
	if err = c.table(rows); done != "" {
		c.say("%s", done)
	}
	return err
}

func (c *cli) invite() *cobra.Command {
	var roles []string
	var order localapi.NewInvite
	var expires string
	command := c.withJSON(c.command("invite NAME", "Make a join link that lets one machine in, with no approval",
		"  qmesh admin invite shop-1 --expires 7d\n  qmesh admin invite shop-1 --roles till,printer     # roles from the broker's config",
		func(ctx context.Context, args []string) (err error) {
			if order.Name = args[0]; roles != nil {
				order.Roles = words(roles)
			}
			if err := (*protocol.LongDuration)(&order.ExpiresIn).UnmarshalText([]byte(expires)); err != nil {
				return misuse("--expires: %v", err)
			}
			if order.ExpiresIn == 0 {
				return misuse("--expires: write a duration such as 1h or 7d")
			}
			token, err := api.Send[localapi.ProvisionToken](ctx, c.broker(), http.MethodPost, "/v1/admin/invites", &order)
			switch c.warnOf(token); {
			case err != nil:
				return err
			case c.json:
				return printJSON(c, token)
			}
			c.say("This link is secret, and works once, within %v. On %s, run: qmesh up 'JOIN-LINK'", order.ExpiresIn, token.Machine)
			if order.Replace {
				c.sayHandover(c.lookUp(ctx, token.Machine), order.Labels)
			}
			return c.print(token.Join)
		}))
	flags := command.Flags()
	flags.StringArrayVar(&roles, "roles", nil, "its `ROLES`, with commas between")
	labelFlags(command, &order.Labels, replacesLabels)
	flags.StringVar(&expires, "expires", "24h", "how long the link lasts: a `DURATION`")
	flags.BoolVar(&order.Replace, "replace", false, "give it the record of the machine that has this name, and shut that host out")
	return command
}
