package console

import (
	"net/http"
	"slices"
	"testing"
	"time"

	"github.com/qmesh/qmesh/cmd/internal/meshtest"
)

// BenchmarkMachinesPage fails if the page takes more than three times as long with 10,000 machines as with 100. The two
// brokers take turns, so that other load on the host weighs on both.
func BenchmarkMachinesPage(b *testing.B) {
	const rounds, bound = 300, 3
	var operators [2]*operator
	for i, machines := range [...]int{100, 10_000} {
		hub := meshtest.NewBroker(b, "").Start()
		s := newSite(hub.Socket, hub.Address)
		s.provision(shops(machines)...)
		operators[i] = s.signIn("ann", "admin")
	}
	for _, page := range []struct {
		name, path string
		rows       int
	}{
		{"first", "/machines", 50},
		{"search-many", "/machines?q=shop-000", 50},
		// These two look at every machine, and have next to nothing to render.
		{"search-one", "/machines?q=shop-00042", 1},
		{"status-none", "/machines?status=cloned", 0},
	} {
		b.Run(page.name, func(b *testing.B) {
			var took [2][]time.Duration
			for b.Loop() {
				for round := range 2 * rounds {
					start := time.Now()
					operators[round%2].get(page.path, http.StatusOK)
					took[round%2] = append(took[round%2], time.Since(start))
				}
			}
			for i, o := range operators {
				meshtest.Equal(b, "the rows", len(find(o.last, machineLinks)), page.rows)
				slices.Sort(took[i])
			}
			small, large := took[0][len(took[0])/2].Seconds(), took[1][len(took[1])/2].Seconds()
			b.ReportMetric(small*1e3, "ms-with-100")
			b.ReportMetric(large*1e3, "ms-with-10000")
			if b.ReportMetric(large/small, "ratio"); large/small > bound {
				b.Errorf("it takes %.2f times as long with 10,000 machines, and the bound is %d", large/small, bound)
			}
		})
	}
}
