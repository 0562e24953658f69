// Package health tests how an operator finds out what is wrong: health checks, pings, request IDs and slow calls.
package health

import (
	"io"
	"net/http"
	"strings"
	"testing"

	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/sidecar"
)

func TestMain(m *testing.M) { meshtest.Main(m) }

func withMetrics(t *testing.T) func(*sidecar.Config) {
	return func(c *sidecar.Config) { c.MetricsListen = meshtest.FreeAddress(t) }
}

// logLine waits for the line of a log that has every part.
func logLine(t *testing.T, log *meshtest.Log, parts ...string) (found string) {
	t.Helper()
	meshtest.Until(t, "a line with "+strings.Join(parts, " and "), func() bool {
	lines:
		for found = range strings.Lines(log.String()) {
			for _, part := range parts {
				if !strings.Contains(found, part) {
					continue lines
				}
			}
			return true
		}
		return false
	})
	return found
}

// tellID answers with the request ID that it was given, and with a failure on the path /fail.
func tellID(w http.ResponseWriter, r *http.Request) {
	_, _ = io.Copy(io.Discard, r.Body)
	w.Header().Set("Qmesh-Request-Id", "the-app's-own")
	if strings.HasSuffix(r.URL.Path, "/fail") {
		w.WriteHeader(http.StatusInternalServerError)
	}
	_, _ = io.WriteString(w, r.Header.Get("Qmesh-Request-Id"))
}
