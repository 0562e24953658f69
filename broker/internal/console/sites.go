package console

import (
	"errors"
	"net/url"

	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
)

type sitesPage struct {
	part[localapi.SiteList]
	Search, Where string
}

func showSites(r *request) error {
	page := sitesPage{Search: r.query("q"), Where: r.query("where")}
	page.part = fetch(r, "/v1/admin/sites", filled(url.Values{"q": {page.Search}, "where": {page.Where}}), "after",
		func(list localapi.SiteList) string { return list.Next })
	return renderFiltered(r, page, page.Fault)
}

// Machines leads to those of a site that the page counts. With no name, it leads to those that have no site.
func (p sitesPage) Machines(site string) string {
	where := protocol.SiteLabel + "=" + site
	if site == "" {
		where = "!" + protocol.SiteLabel
	}
	if p.List.Where != "" {
		where += "," + string(p.List.Where)
	}
	return "/machines?where=" + url.QueryEscape(where)
}

// Rows ends the last page with the machines that have no site.
func (p sitesPage) Rows() []localapi.Site {
	if rest := p.List.NoSite; p.Next == "" && rest.Online+rest.Offline+rest.Waiting > 0 {
		return append(p.List.Sites, rest)
	}
	return p.List.Sites
}

// renderFiltered shows a list under its filter. One that is malformed stays on the page, where it can be mended.
func renderFiltered[T any](r *request, page T, fault *localapi.Error) error {
	if fault != nil && !errors.Is(fault, protocol.InvalidRequest) && !errors.Is(fault, protocol.TooLarge) {
		return fault
	}
	if fault != nil {
		r.fail(fault)
	}
	render(r, page)
	return nil
}

// filled drops the fields that were left blank. The admin API refuses an empty selector, where a form means none.
func filled(query url.Values) url.Values {
	for name := range query {
		if query.Get(name) == "" {
			query.Del(name)
		}
	}
	return query
}
