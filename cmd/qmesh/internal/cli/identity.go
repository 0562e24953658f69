package cli

import (
	"context"
	"net/http"

	"github.com/spf13/cobra"

	"github.com/qmesh/qmesh/cmd/qmesh/internal/api"
	"github.com/qmesh/qmesh/localapi"
)

func (c *cli) status() *cobra.Command {
	return c.withJSON(c.command("status", "Show this machine's state", "  qmesh status\n  qmesh status --json",
		func(ctx context.Context, _ []string) error {
			status, err := api.Get[localapi.Status](ctx, c.sidecar(), "/v1/status")
			if err != nil {
				return err
			}
			if c.json {
				return printJSON(c, status)
			}
			if status.TransportReason == "loss" {
				status.Transport += ", because packet loss held QUIC back"
			}
			rows := [][]string{
				{"Name", status.Name}, {"State", string(status.State)}, {"Broker", status.Broker}, {"Transport", status.Transport},
				{"Roles", commas(status.Roles)}, {"Labels", status.Labels.String()}, {"ID", status.ID}, {"Fingerprint", status.Fingerprint},
			}
			if status.ExpiresAt != nil {
				rows = append(rows, []string{"Expires", when(*status.ExpiresAt)})
			}
			if status.AdminUntil != nil {
				rows = append(rows, []string{"Admin until", when(*status.AdminUntil)})
			}
			if code := status.Code; code != nil {
				rows = append(rows, []string{"Code", code.UserCode}, []string{"Link", code.VerificationURIComplete}, []string{"Pin", code.Pin})
			} else if status.Pin != "" {
				rows = append(rows, []string{"Pin", status.Pin})
			}
			if status.LastError != "" {
				rows = append(rows, []string{"Last error", status.LastError})
			}
			if status.DiskError != "" && status.DiskError != status.LastError {
				rows = append(rows, []string{"Disk", status.DiskError})
			}
			err = c.table(rows)
			c.sayNextStep(status)
			return err
		}))
}

func (c *cli) sayNextStep(status localapi.Status) {
	switch status.State {
	case localapi.Unenrolled:
		c.say("hint: for a code that an operator approves, run: qmesh up BROKER; with a join link: qmesh up JOIN-LINK")
	case localapi.Provisioning:
		if status.Code != nil {
			c.say("hint: have an operator open the link, or run: qmesh admin code approve %s", printable(status.Code.UserCode))
		}
	case localapi.Pending:
		c.say("hint: on the broker, run: qmesh admin machine approve %s", printable(status.Name))
	case localapi.Revoked:
		c.say("hint: to enrol it as a new machine, run qmesh reset, and then: qmesh up JOIN-LINK")
	default:
	}
}

func (c *cli) selfAuthorize() *cobra.Command {
	return c.command("self-authorize TOKEN", "Make this machine an admin for a while, with an auth token",
		"  qmesh self-authorize qt1...\n  qmesh self-authorize - < token.txt\n  qmesh self-authorize @token.txt",
		func(ctx context.Context, args []string) error {
			token, err := c.secret(ctx, args[0])
			if err != nil {
				return err
			}
			status, err := api.Send[localapi.Status](ctx, c.sidecar(), http.MethodPost, "/v1/self-authorize", &localapi.SelfAuthorize{Token: token})
			if err == nil && status.AdminUntil != nil {
				c.say("%[1]s is connected, with every admin right until %s. To keep that, run:\n\n    qmesh admin machine approve %[1]s --roles admin\n",
					status.Name, when(*status.AdminUntil))
			}
			return err
		})
}

func (c *cli) renew() *cobra.Command {
	return c.command("renew", "Get a new key and certificate now", "  qmesh renew", func(ctx context.Context, _ []string) error {
		status, err := api.Send[localapi.Status](ctx, c.sidecar(), http.MethodPost, "/v1/renew", &api.None{})
		if err == nil && status.ExpiresAt != nil {
			c.say("%s now has the certificate %s, until %s.", status.Name, status.Fingerprint, when(*status.ExpiresAt))
		}
		return err
	})
}

func (c *cli) reset() *cobra.Command {
	var force bool
	command := c.command("reset", "Drop this machine's identity, so that it can enrol as a new one", "  qmesh reset\n  qmesh up JOIN-LINK",
		func(ctx context.Context, _ []string) error {
			if err := c.keepUnsent(ctx, "", force); err != nil {
				return err
			}
			status, err := api.Send[localapi.Status](ctx, c.sidecar(), http.MethodPost, "/v1/reset", &api.None{})
			if err != nil {
				return err
			}
			c.say("The identity is dropped with its logs and secrets, and the devices are kept. The broker still has the old record.")
			if status.State != localapi.Unenrolled {
				c.say("The sidecar enrols again with the token in its config, and will then need approval.")
			}
			c.sayNextStep(status)
			return nil
		})
	command.Flags().BoolVar(&force, "force", false, "also if logs have unsent changes")
	return command
}
