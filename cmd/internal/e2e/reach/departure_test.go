package reach

import (
	"errors"
	"io"
	"strings"
	"testing"
	"time"

	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/sidecar"
)

// scraped gives each sidecar an address for its metrics.
func scraped(t *testing.T) tune {
	return func(c *sidecar.Config) { c.MetricsListen = meshtest.FreeAddress(t) }
}

func awaitNoCalls(t *testing.T, metrics ...string) {
	t.Helper()
	for _, address := range metrics {
		meshtest.Until(t, "no call is in flight", func() bool {
			text := meshtest.Scrape(t, address)
			return strings.Contains(text, `calls_in_flight{direction="made"} 0`) && strings.Contains(text, `calls_in_flight{direction="handled"} 0`)
		})
	}
}

func TestAStreamEndsWhenItsClientHasGone(t *testing.T) {
	job := strings.Repeat("^XA^FDlabel^XZ", 10_000)
	onBothTransports(t, func(t *testing.T, transport tune) {
		office, shop, app := rawPair(t, transport, scraped(t))
		onEveryForward(t, office, "raw", "tcp", func(t *testing.T, address string) {
			client, server := app.link(t, address)
			_, err := io.WriteString(client, job)
			meshtest.Must(t, errors.Join(err, client.Close()))
			awaitNoCalls(t, office.Config.MetricsListen, shop.Config.MetricsListen) // though the handler has neither read nor closed
			got, err := io.ReadAll(server)
			meshtest.Must(t, err)
			meshtest.Equal(t, "the job is whole", string(got) == job, true)
		})
	})
}

func TestAClientThatOnlyStopsSendingIsWaitedFor(t *testing.T) {
	t.Parallel()
	office, shop, app := rawPair(t, scraped(t))
	onEveryForward(t, office, "raw", "tcp", func(t *testing.T, address string) {
		client, server := app.link(t, address)
		finish(t, client, server)
		<-time.After(300 * time.Millisecond) // the handler's slowness is the input: the sidecar looks for the client several times
		pass(t, server, client, "a late answer")
		meshtest.Must(t, client.Close())
		awaitNoCalls(t, office.Config.MetricsListen, shop.Config.MetricsListen)
	})
}
