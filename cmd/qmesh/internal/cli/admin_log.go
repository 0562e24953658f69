package cli

import (
	"cmp"
	"context"
	"net/url"
	"slices"
	"strconv"

	"github.com/spf13/cobra"

	"github.com/qmesh/qmesh/cmd/qmesh/internal/api"
	"github.com/qmesh/qmesh/localapi"
)

func (c *cli) adminLogs() *cobra.Command {
	list := c.withJSON(c.command("list", "List the logs on the broker", "  qmesh admin log list", func(ctx context.Context, _ []string) error {
		logs, err := allPages(ctx, c.broker(), "/v1/admin/logs", url.Values{},
			func(page localapi.StoredLogList) ([]localapi.StoredLog, string) { return page.Logs, page.Next })
		if err != nil {
			return err
		}
		return listing(c, localapi.StoredLogList{Logs: logs}, logs, "There are no logs. On a machine, run: qmesh log append LOG --doc ID -d DATA",
			"NAME CHANGES BYTES READERS PENDING UPDATED", func(l localapi.StoredLog) []string {
				return []string{l.Name, strconv.FormatUint(l.Changes, 10), strconv.FormatInt(l.Bytes, 10), strconv.Itoa(l.Readers),
					readerNames(l.Pending, localapi.WrapPending), when(l.UpdatedAt)}
			})
	}))
	return group("log", "List, show and remove logs", list,
		c.withJSON(c.command("show LOG", "Show how far each reader has got, those furthest behind first", "  qmesh admin log show sales", c.showLog)),
		c.removal("remove LOG", "Delete a log, on the broker and on every machine", "  qmesh admin log remove sales", "/v1/admin/logs/{}", "The log %s is removed."))
}

func (c *cli) showLog(ctx context.Context, args []string) error {
	var log localapi.LogProgress
	readers, err := allPages(ctx, c.broker(), api.Path("/v1/admin/logs/{}", args...), url.Values{}, func(page localapi.LogProgress) ([]localapi.ReaderProgress, string) {
		log = page
		return page.Progress, page.Next
	})
	if err != nil {
		return err
	}
	slices.SortFunc(readers, func(a, b localapi.ReaderProgress) int {
		return cmp.Or(cmp.Compare(b.Behind, a.Behind), cmp.Compare(a.Machine, b.Machine))
	})
	if log.Progress = readers; !c.json {
		c.say("%s has %s, the last from %s.", log.Name, counted(int(log.Changes), "change"), when(log.UpdatedAt))
	}
	return listing(c, log, readers, "No machine may read it.", "READER ONLINE CHANGES BEHIND KEYS SYNCED", func(r localapi.ReaderProgress) []string {
		synced := "never"
		if !r.SyncedAt.IsZero() {
			synced = when(r.SyncedAt)
		}
		return []string{r.Machine, yesNo(r.Online), strconv.FormatUint(r.Changes, 10), strconv.FormatUint(r.Behind, 10), string(r.State), synced}
	})
}
