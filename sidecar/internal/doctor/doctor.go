// Package doctor finds out what is wrong with a machine, and says what to do about it. It reads the sidecar's other
// parts, and none of them reads it.
package doctor

import (
	"context"
	"fmt"
	"slices"
	"sync"

	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/localapi/server"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/sidecar/internal/devices"
	"github.com/qmesh/qmesh/sidecar/internal/dial"
	"github.com/qmesh/qmesh/sidecar/internal/places"
	"github.com/qmesh/qmesh/sidecar/internal/state"
	"github.com/qmesh/qmesh/sidecar/internal/uplink"
	"github.com/qmesh/qmesh/sidecar/internal/vault"
)

// Doctor is safe for concurrent use.
type Doctor struct {
	Dial          dial.Config
	Uplink        *uplink.Uplink
	State         *state.File
	Vault         *vault.Vault
	Devices       *devices.Table
	Made, Handled *places.Book

	busy sync.Mutex
}

// Diagnose returns the checks that an app may see. One diagnosis runs at a time, since any app may ask for one.
func (d *Doctor) Diagnose(ctx context.Context, app server.App) []localapi.Check {
	d.busy.Lock()
	defer d.busy.Unlock()
	if ctx.Err() != nil {
		return nil
	}
	return slices.Concat(
		d.checkUplink(ctx),
		[]localapi.Check{d.checkDisk()},
		d.checkLogs(app),
		[]localapi.Check{d.Made.Diagnose("calls made"), d.Handled.Diagnose("calls handled")},
		d.Devices.Diagnose(ctx, app),
	)
}

// checkUplink follows the way to the broker, step by step.
func (d *Doctor) checkUplink(ctx context.Context) []localapi.Check {
	view := d.Uplink.View()
	if len(view.Identity.Enrolment().Brokers) == 0 {
		return []localapi.Check{fail("enrolment", "no broker is set", "run: qmesh up BROKER, or: qmesh up JOIN-LINK")}
	}
	checks, shown := d.checkNetwork(ctx, view)
	return append(checks, checkClock(view, shown), checkPin(view, shown), checkCertificate(view), checkApproval(view),
		checkLoss(view, d.Dial.Transport, mayUseBBR()))
}

func (d *Doctor) checkDisk() localapi.Check {
	fault := d.State.Fault()
	if fault == nil {
		fault = d.State.Probe()
	}
	if fault != nil {
		return fail("disk", fault.Error(), protocol.AsError(fault).Hint)
	}
	return pass("disk", "the state file takes writes")
}

func (d *Doctor) checkLogs(app server.App) (checks []localapi.Check) {
	if trouble := d.Vault.Trouble(); trouble != "" {
		checks = append(checks, warn("logs", trouble, "mend the role or quota on the broker, and they are sent; qmesh log list shows each log"))
	}
	if missing := d.Vault.MissingKeys(app); missing != "" {
		checks = append(checks, warn("log keys", missing,
			"bring that machine, or one that has read its changes, online; the other authors' changes are read meanwhile"))
	}
	return checks
}

func pass(name, format string, args ...any) localapi.Check {
	return localapi.Check{Name: name, Verdict: localapi.Pass, Detail: fmt.Sprintf(format, args...)}
}

func fail(name, detail, hint string) localapi.Check {
	return localapi.Check{Name: name, Verdict: localapi.Fail, Detail: detail, Hint: hint}
}

func skip(name, why string) localapi.Check {
	return localapi.Check{Name: name, Verdict: localapi.Skipped, Detail: why}
}

func warn(name, detail, hint string) localapi.Check {
	return localapi.Check{Name: name, Verdict: localapi.Warning, Detail: detail, Hint: hint}
}
