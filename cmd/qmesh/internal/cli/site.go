package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/url"
	"strconv"

	"github.com/spf13/cobra"

	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
)

func (c *cli) site() *cobra.Command {
	var where protocol.Selector
	list := c.withJSON(c.command("list", "List the sites with their machines up and down, the worst first",
		"  qmesh admin site list\n  qmesh admin site list --where region=north", func(ctx context.Context, _ []string) error {
			query := url.Values{}
			if where != "" {
				query.Set("where", string(where))
			}
			var all localapi.SiteList
			sites, err := allPages(ctx, c.broker(), "/v1/admin/sites", query, func(page localapi.SiteList) ([]localapi.Site, string) {
				all = page
				return page.Sites, page.Next
			})
			if err != nil {
				return olderBroker(err, "knows no sites")
			}
			empty := "No machine has a site. Give one with: qmesh admin machine label NAME site=SITE"
			if where != "" {
				empty = "No machine of a site matches."
			}
			if all.Sites = sites; len(sites) > 0 && all.NoSite.Online+all.NoSite.Offline+all.NoSite.Waiting > 0 {
				sites = append(sites, all.NoSite)
			}
			return listing(c, all, sites, empty, "SITE ONLINE OFFLINE WAITING UNHEALTHY MISSING", siteRow)
		}))
	whereFlag(list, &where, "count only the machines")
	return group("site", "See which sites have machines that are offline", list)
}

func siteRow(site localapi.Site) []string {
	missing := commas(site.OfflineMachines)
	if unnamed := site.Offline - len(site.OfflineMachines); unnamed > 0 {
		missing += fmt.Sprintf(" and %d more", unnamed)
	}
	return []string{cmp.Or(site.Name, "(none)"), strconv.Itoa(site.Online), strconv.Itoa(site.Offline), strconv.Itoa(site.Waiting), strconv.Itoa(site.Unhealthy), missing}
}

// olderBroker words the refusal of a list, which is not found only where the broker lacks its route.
func olderBroker(err error, lack string) error {
	if errors.Is(err, protocol.NotFound) {
		return protocol.Errorf(protocol.InvalidState, "the broker %s", lack).WithHint("upgrade it")
	}
	return err
}
