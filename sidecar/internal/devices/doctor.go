package devices

import (
	"context"
	"errors"
	"io/fs"

	"golang.org/x/sync/errgroup"

	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/localapi/server"
)

const probesAtOnce = 32

// Diagnose connects to each handler that has a URL, and adds what the health checks have found.
func (t *Table) Diagnose(ctx context.Context, app server.App) []localapi.Check {
	var checks []*localapi.Check
	var probes errgroup.Group
	probes.SetLimit(probesAtOnce)
	for _, d := range t.set().sorted {
		for _, h := range d.Handlers {
			check := &localapi.Check{Name: "handler " + d.Name + " " + h.Message, Verdict: localapi.Skipped, Detail: "an app pulls its calls"}
			checks = append(checks, check)
			endpoint, where := d.handlers[h.Message].endpoint, "its app"
			if d.Owner.Admits(app) {
				where = h.URL
			}
			if endpoint != nil {
				probes.Go(func() error {
					judge(check, where, endpoint.Probe(ctx))
					return nil
				})
			}
		}
	}
	_ = probes.Wait() // the checks hold the results
	done := make([]localapi.Check, len(checks))
	for i, check := range checks {
		done[i] = *check
	}
	return append(done, t.diagnoseHealth()...)
}

func judge(check *localapi.Check, where string, err error) {
	if err == nil {
		check.Verdict, check.Detail = localapi.Pass, where+" takes connections"
		return
	}
	check.Verdict, check.Detail, check.Hint = localapi.Fail, where+": "+err.Error(), "start the app, or correct the URL with: qmesh device add"
	if errors.Is(err, fs.ErrPermission) {
		check.Hint = "let the sidecar's user open the socket and the folders above it, for example by the group qmesh and the mode 0660"
	}
}
