package admin

import (
	"cmp"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/qmesh/qmesh/broker/internal/policy"
	"github.com/qmesh/qmesh/broker/internal/registry"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
)

// maxOfflineNamed bounds the machines that a site's entry names.
const maxOfflineNamed = 5

// listSites takes a rank for its cursor, since a site moves in the order whenever one of its machines comes or goes.
func (s *Service) listSites(x *exchange) error {
	limit, err := x.limit()
	if err != nil {
		return err
	}
	where, err := x.selector()
	if err != nil {
		return err
	}
	skip, err := strconv.Atoi(cmp.Or(x.query("after"), "0"))
	if err != nil || skip < 0 {
		return protocol.Errorf(protocol.InvalidRequest, `"after" is not the "next" of a page`).WithHint("list again from the start")
	}
	part := strings.ToLower(strings.TrimSpace(x.query("q")))
	sites := s.countSites(func(m *registry.Machine) bool {
		return strings.Contains(m.Labels.Site(), part) && where.Matches(m.Labels, x.caller.Party.Labels)
	})
	list := localapi.SiteList{Sites: []localapi.Site{}, NoSite: *sites[""], Where: where}
	delete(sites, "")
	for rank, site := range slices.SortedFunc(maps.Values(sites), worseFirst) {
		list.Count++
		if site.Down() {
			list.Down++
		} else if site.Offline > 0 {
			list.Degraded++
		}
		if rank >= skip && len(list.Sites) < limit {
			list.Sites = append(list.Sites, *site)
		}
	}
	if shown := skip + len(list.Sites); shown < list.Count {
		list.Next = strconv.Itoa(shown)
	}
	return reply(x, list)
}

// countSites has the machines with no site under "", also if there are none.
func (s *Service) countSites(match func(*registry.Machine) bool) map[string]*localapi.Site {
	sites := map[string]*localapi.Site{"": {OfflineMachines: []string{}}}
	online, now := s.Router.Present(), time.Now() // taken first, since the router's lock comes before the registry's
	s.Registry.Each(func(m *registry.Machine, _ *policy.Roles) {
		if m.Revoked || !match(m) {
			return
		}
		name := m.Labels.Site()
		if sites[name] == nil {
			sites[name] = &localapi.Site{Name: name, OfflineMachines: []string{}}
		}
		switch site := sites[name]; {
		case online[m.ID] && m.Connected(now):
			site.Online++
			for _, device := range m.Devices {
				if device.Health == protocol.Unhealthy {
					site.Unhealthy++
				}
			}
		case !m.Belongs():
			site.Waiting++
		default:
			if site.Offline++; site.Offline <= maxOfflineNamed {
				site.OfflineMachines = append(site.OfflineMachines, m.Name)
			}
		}
	})
	return sites
}

func worseFirst(a, b *localapi.Site) int {
	share := func(s *localapi.Site) float64 { return float64(s.Offline) / float64(max(s.Online+s.Offline, 1)) }
	return cmp.Or(cmp.Compare(share(b), share(a)), b.Offline-a.Offline, b.Unhealthy-a.Unhealthy, b.Waiting-a.Waiting, cmp.Compare(a.Name, b.Name))
}
