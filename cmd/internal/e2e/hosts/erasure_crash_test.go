package hosts

import (
	"math/rand/v2"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/localapi"
)

// The machine has no link, so that its logs are what it has appended and nothing comes back.
func TestAKillWhileALogIsErasedLosesNothingElse(t *testing.T) {
	t.Parallel()
	hub := meshtest.NewBroker(t, "").Start()
	shop := hub.Join("shop", "")
	hub.Kill()
	id, took := shop.Status().ID, time.Duration(0)
	shop.Do(http.MethodPost, "/v1/logs/sales/changes?doc=day", "tea").OK()
	for round := range *crashRounds {
		shop.Do(http.MethodPost, "/v1/logs/scans/changes?doc=day", strings.Repeat("x", 1<<20)).OK()
		began, answered := time.Now(), make(chan struct{})
		go func() { defer close(answered); shop.Do(http.MethodDelete, "/v1/logs/scans", "") }()
		if round == 0 { // it shows over what span to spread the kills
			<-answered
			took = time.Since(began)
		}
		time.Sleep(rand.N(took))
		shop.Kill()
		<-answered
		meshtest.Equal(t, "the machine", shop.Start().Status().ID, id)
		logs := meshtest.Decode[localapi.LogList](shop.Do(http.MethodGet, "/v1/logs", "")).Logs
		meshtest.Equal(t, "the other log is whole", logs[0].Name == "sales" && logs[0].Changes == 1, true)
		if len(logs) > 1 {
			shop.Do(http.MethodDelete, "/v1/logs/scans", "").OK()
		}
		meshtest.Until(t, "the file is small, and no copy is left", func() bool {
			drafts, _ := filepath.Glob(filepath.Join(shop.Folder, "state", "*draft*"))
			info, err := os.Stat(filepath.Join(shop.Folder, "state", "sidecar.db"))
			return err == nil && info.Size() <= 256<<10 && drafts == nil
		})
	}
}
