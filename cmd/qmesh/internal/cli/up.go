package cli

import (
	"cmp"
	"context"
	"net/http"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/qmesh/qmesh/cmd/qmesh/internal/api"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
)

const (
	statusPoll = 100 * time.Millisecond
	// firstNews is how long "up" without --wait stays to report how the first attempt went. That can take a slow name
	// server, a silent port and a silent hello, one after the other.
	firstNews = 30 * time.Second
)

func (c *cli) up() *cobra.Command {
	var up localapi.Up
	var tokenFile string
	var wait bool
	var command *cobra.Command
	command = c.command("up JOIN-LINK|BROKER", "Enrol this machine", `  qmesh up 'qmesh://TOKEN@hub.example.com:4433?pin=sha256:HEX' --wait
  qmesh up hub.example.com                  # shows a code for an operator to approve
  qmesh up hub.example.com --name paris-till
  qmesh up - < join-link.txt
  qmesh up hub.example.com --token-file token.txt --ca-pin sha256:HEX`,
		func(ctx context.Context, args []string) (err error) {
			if args[0] == "-" && (tokenFile == "-" || up.AuthToken == "-") || tokenFile == "-" && up.AuthToken == "-" {
				return misuse("only one value can come from standard input")
			}
			if command.Flags().Changed("name") && up.Name == "" {
				return misuse("--name: the name is missing")
			}
			if up.Join, err = c.secret(ctx, args[0]); err != nil {
				return err
			}
			if up.AuthToken, err = c.secret(ctx, up.AuthToken); err != nil {
				return err
			}
			if tokenFile != "" {
				if up.ProvisionToken, err = c.tokenFile(ctx, tokenFile); err != nil {
					return err
				}
			}
			client := c.sidecar()
			if _, err := api.Send[localapi.Status](ctx, client, http.MethodPost, "/v1/up", &up); err != nil {
				return tooOld(err, "sidecar", "takes its name only from its config")
			}
			if err := c.followEnrolment(ctx, client, wait, up.AuthToken != ""); err != nil || up.Name == "" {
				return err
			}
			status, err := api.Get[localapi.Status](ctx, client, "/v1/status")
			if err == nil && !strings.EqualFold(status.Name, strings.TrimSpace(up.Name)) {
				c.say("warning: the machine is named %s, since an invite's name comes before --name", printable(status.Name))
			}
			return err
		})
	flags := command.Flags()
	flags.StringVar(&up.Name, "name", "", "enrol under this `NAME` (default: that in the sidecar's config, or the host's)")
	flags.StringVar(&tokenFile, "token-file", "", "read the provisioning token from `FILE`, or - for standard input")
	flags.StringVar(&up.CAPin, "ca-pin", "", "accept only the mesh root with this `PIN`")
	flags.StringVar(&up.AuthToken, "auth-token", "", "become an admin with this `TOKEN`, @FILE, or - for standard input")
	flags.BoolVar(&wait, "wait", false, "return only once the machine is connected")
	return command
}

// followEnrolment reports each change of the status until there is nothing more to wait for.
func (c *cli) followEnrolment(ctx context.Context, client *api.Client, wait, authorizing bool) error {
	var told, code string
	for start := time.Now(); ; {
		status, err := api.Get[localapi.Status](ctx, client, "/v1/status")
		if err != nil {
			return err
		}
		redeeming := authorizing && status.AdminUntil == nil && status.LastError == "" && time.Since(start) < firstNews
		switch linked := status.State == localapi.Pending || status.State == localapi.Connected; {
		case status.Refused && status.State == localapi.Unenrolled: // a code was denied, or none approved
			return &localapi.Error{Code: protocol.NotAllowed, Message: status.LastError}
		case status.Refused || status.State == localapi.Revoked:
			return &localapi.Error{Code: protocol.NotAllowed, Message: status.LastError, Hint: "the sidecar keeps these settings; see: qmesh status"}
		case linked && authorizing && status.AdminUntil == nil && !redeeming:
			return protocol.Errorf(protocol.InvalidToken, "%s is enrolled, but is no admin: %s", status.Name, status.LastError)
		case linked && redeeming:
		case !linked && !wait && status.Code == nil && (status.LastError != "" || time.Since(start) > firstNews):
			return protocol.Errorf(protocol.BrokerUnreachable, "%s", cmp.Or(status.LastError, "the broker at "+status.Broker+" has not answered")).
				WithHint("the sidecar keeps trying with these settings; see: qmesh doctor")
		default:
			news := describeProgress(status)
			if news == "" && told == "" {
				news = "Waiting for the broker at " + status.Broker + " ..."
			}
			if news != "" && news != told {
				if status.Code != nil {
					if code != "" && code != status.Code.UserCode {
						c.say("\nThe code %s no longer works.", printable(code))
					}
					code = status.Code.UserCode
				}
				told = news
				c.say("%s", lines(news))
			}
			if wait = wait || status.Code != nil; status.State == localapi.Connected || !wait && linked {
				return nil
			}
		}
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(statusPoll):
		}
	}
}

// describeProgress returns "" for the moments between two steps.
func describeProgress(status localapi.Status) string {
	switch {
	case status.State == localapi.Connected:
		return status.Name + " is connected."
	case status.State == localapi.Pending:
		return status.Name + " is enrolled as " + status.Fingerprint + ", and is waiting for approval. On the broker, run:\n\n" +
			"    qmesh admin machine approve " + status.Name + "\n"
	case status.Code != nil && status.LastError == "":
		code := localapi.EnrolmentCode{
			UserCode: printable(status.Code.UserCode), VerificationURIComplete: printable(status.Code.VerificationURIComplete), Pin: printable(status.Code.Pin),
		}
		return "To let " + status.Name + " in, have an operator approve this code:\n\n" +
			"    Code  " + code.UserCode + "\n    Link  " + code.VerificationURIComplete + "\n    Pin   " + code.Pin + "\n\n" +
			"They can also run: qmesh admin code approve " + code.UserCode + "\nEither way they must see the same pin. The sidecar goes on waiting after Ctrl-C."
	case status.LastError != "":
		return "The sidecar keeps trying: " + printable(status.LastError)
	}
	return ""
}
