package cli

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"net/http"

	"github.com/spf13/cobra"

	"github.com/qmesh/qmesh/cmd/qmesh/internal/api"
	"github.com/qmesh/qmesh/cmd/qmesh/internal/files"
	"github.com/qmesh/qmesh/localapi"
)

func (c *cli) backup() *cobra.Command {
	return c.command("backup [FILE]", "Save the broker's state while it runs", "  qmesh admin backup hub.backup\n  qmesh admin backup | gpg --encrypt -r ops > hub.backup.gpg",
		func(ctx context.Context, args []string) error {
			toFile := len(args) > 0 && args[0] != "-"
			if !toFile && isTerminal(c.out) {
				return misuse("name a FILE, or redirect the output")
			}
			req, err := api.NewRequest(ctx, http.MethodGet, "/v1/admin/backup", nil)
			if err != nil {
				return err
			}
			resp, err := c.broker().Do(req)
			if err != nil {
				return err
			}
			defer resp.Body.Close()
			if toFile {
				err = files.Replace(args[0], resp.Body)
			} else {
				_, err = io.Copy(c.out, resp.Body)
			}
			if err != nil {
				return fmt.Errorf("saving the backup: %w", err)
			}
			c.say("The backup is saved. Restoring it needs the broker's master key (%s), which is not in it.\n"+
				"Keep a copy of that key in another place, and keep the broker's config.", printable(cmp.Or(resp.Header.Get(localapi.HeaderMasterKey), "master_key_file, or master.key in its state_dir")))
			return nil
		})
}
