package cli

import (
	"cmp"
	"context"
	"fmt"
	"net/http"
	"strconv"

	"github.com/spf13/cobra"

	"github.com/qmesh/qmesh/cmd/qmesh/internal/api"
	"github.com/qmesh/qmesh/localapi"
)

func (c *cli) webhook() *cobra.Command {
	test := c.withJSON(c.command("test", "Send a test event to each webhook, and show how it answered",
		"  qmesh admin webhook test    # webhooks from the broker's config", func(ctx context.Context, _ []string) error {
			trials, err := api.Send[localapi.WebhookTrials](ctx, c.broker(), http.MethodPost, "/v1/admin/webhooks/test", &api.None{})
			if err != nil {
				return err
			}
			err = listing(c, trials, trials.Webhooks, "There is no webhook.", "WEBHOOK HOST RESULT", func(trial localapi.WebhookTrial) []string {
				return []string{strconv.Itoa(trial.Number), trial.Host, cmp.Or(trial.Error, "ok: delivered with the status "+strconv.Itoa(trial.Status))}
			})
			failed := 0
			for _, trial := range trials.Webhooks {
				if !trial.Delivered {
					failed++
				}
			}
			if err == nil && failed > 0 {
				err = fmt.Errorf("%d of %d webhooks did not take the test event", failed, len(trials.Webhooks))
			}
			return err
		}))
	return group("webhook", "Try the webhooks of the broker's config", test)
}
