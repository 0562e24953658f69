package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/qmesh/qmesh/cmd/qmesh/internal/api"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol/host"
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
				err = replaceFile(args[0], resp.Body)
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

// replaceFile gives path its content whole or not at all, readable by its owner alone.
func replaceFile(path string, content io.Reader) error {
	if info, err := os.Stat(path); err == nil && !info.Mode().IsRegular() {
		return fmt.Errorf("%s is not a regular file", path)
	}
	draft, err := os.CreateTemp(filepath.Dir(path), "."+filepath.Base(path))
	if err != nil {
		return fmt.Errorf("cannot write %s: %w", path, cmp.Or(errors.Unwrap(err), err)) // without the draft's name
	}
	defer os.Remove(draft.Name())
	_, err = io.Copy(draft, content)
	if err := errors.Join(err, draft.Sync(), draft.Close()); err != nil {
		return err
	}
	if err := os.Rename(draft.Name(), path); err != nil {
		return err
	}
	return host.SyncFolder(path)
}
