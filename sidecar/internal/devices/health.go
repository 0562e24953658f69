package devices

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"time"

	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/sidecar/internal/apps"
	"github.com/qmesh/qmesh/sidecar/internal/health"
	"github.com/qmesh/qmesh/sidecar/internal/state"
)

// sickKey holds the names of the unhealthy devices, since their checks may be others at the next start.
const sickKey = "unhealthy-devices"

// healthCheck is that of one handler.
type healthCheck struct {
	key, message string
	probe        health.Probe
}

// newHealthCheck gives checks that would do the same one key. So they are tried once for all, and keep their verdict while
// a device is replaced. The owner counts, since it decides what may be dialled.
func newHealthCheck(h handlerRecord, address apps.Address, owner *uint32, endpoint *apps.Endpoint) healthCheck {
	what := fmt.Sprintf("%q %q %q %q", address.Scheme, address.Dial, address.Host, h.Health)
	if owner != nil {
		what += fmt.Sprint(*owner)
	}
	sum := sha256.Sum256([]byte(what))
	return healthCheck{
		key: hex.EncodeToString(sum[:16]), message: h.Message,
		probe: func(ctx context.Context) error { return endpoint.TryHealth(ctx, h.Health) },
	}
}

// LoadHealth recalls which devices were unhealthy. It must come before Configure.
func (t *Table) LoadHealth() (err error) {
	if t.sick, err = state.Get[map[string]bool](t.state, sickKey); err != nil {
		return err
	}
	t.sickOnDisk = t.sick
	return t.monitor.Load()
}

// storeSick writes only a change, and so nothing while all is well.
func (t *Table) storeSick(logger *slog.Logger, sick map[string]bool) {
	if maps.Equal(sick, t.sickOnDisk) {
		return
	}
	if err := state.Put(t.state, sickKey, sick); err != nil {
		logger.Warn("cannot store which devices are unhealthy", "error", err)
		return
	}
	t.sickOnDisk = sick
}

// WatchHealth tries the handlers' health checks until ctx ends, and tells the broker their verdicts.
func (t *Table) WatchHealth(ctx context.Context, interval time.Duration, logger *slog.Logger) {
	var told deviceSet
	t.monitor.Run(ctx, health.Config{Interval: interval, Logger: logger, Checks: t.healthChecks, Report: func(ctx context.Context) {
		t.changing.Lock()
		before, now := t.set(), t.judged(t.set())
		t.current.Store(&now)
		sick := t.sick
		t.changing.Unlock()
		t.storeSick(logger, sick)
		t.logHealth(logger, told, now)
		if told = now; !protocol.SameDevices(before.advertised, now.advertised) {
			t.Changed(ctx)
		}
	}})
}

func (t *Table) healthChecks() map[string]health.Probe {
	probes := make(map[string]health.Probe)
	for _, d := range t.set().sorted {
		for _, check := range d.checks {
			probes[check.key] = check.probe
		}
	}
	return probes
}

// verdict is unhealthy if any of the device's checks is, and healthy once all are. Until then it returns a check that has not passed.
func (t *Table) verdict(d *device) (verdict protocol.Health, failing healthCheck) {
	if len(d.checks) > 0 {
		verdict = protocol.Healthy
	}
	for _, check := range d.checks {
		switch own := t.monitor.Standing(check.key).Verdict; own {
		case protocol.Unhealthy:
			return own, check
		case protocol.Unchecked:
			verdict, failing = own, check
		case protocol.Healthy:
		}
	}
	return verdict, failing
}

// judged returns the set with the verdicts as they are now. Only a success mends a device, and a new check is none. The caller
// holds t.changing.
func (t *Table) judged(set deviceSet) deviceSet {
	wasSick := t.sick
	t.sick = make(map[string]bool)
	return set.withHealth(func(d *device) protocol.Health {
		verdict, _ := t.verdict(d)
		if verdict == protocol.Unhealthy || verdict == protocol.Unchecked && wasSick[d.Name] {
			verdict, t.sick[d.Name] = protocol.Unhealthy, true
		}
		return verdict
	})
}

// withHealth copies the list only if an entry changes.
func (set deviceSet) withHealth(of func(*device) protocol.Health) deviceSet {
	shared := true
	for i, d := range set.sorted {
		if len(d.checks) == 0 {
			continue
		}
		if verdict := of(d); verdict != set.advertised[i].Health {
			if shared {
				set.advertised, shared = slices.Clone(set.advertised), false
			}
			set.advertised[i].Health = verdict
		}
	}
	return set
}

// checkLimits leaves room for the verdicts to come, so that none makes the list too large for the broker.
func (set deviceSet) checkLimits() error {
	return protocol.CheckDeviceLimits(set.withHealth(func(*device) protocol.Health { return protocol.Healthy }).advertised)
}

func (t *Table) logHealth(logger *slog.Logger, before, now deviceSet) {
	for i, d := range now.sorted {
		from, to := before.span(d.Name)
		wasSick := from < to && before.advertised[from].Health == protocol.Unhealthy
		switch is := now.advertised[i].Health; {
		case is == protocol.Unhealthy && !wasSick:
			_, check := t.verdict(d)
			logger.Warn("a device is unhealthy, so calls to its type pass it over",
				"device", d.Name, "message", check.message, "error", t.monitor.Standing(check.key).Cause)
		case is == protocol.Healthy && wasSick:
			logger.Info("a device is healthy again", "device", d.Name)
		}
	}
}

// diagnoseHealth reports what the checks have found, and tries none itself.
func (t *Table) diagnoseHealth() (checks []localapi.Check) {
	set := t.set()
	for i, d := range set.sorted {
		for _, own := range d.checks {
			check := localapi.Check{Name: "health " + d.Name + " " + own.message, Verdict: localapi.Pass, Detail: "its check passes"}
			switch standing := t.monitor.Standing(own.key); {
			case standing.Verdict == protocol.Unhealthy:
				check.Verdict, check.Detail = localapi.Fail, fmt.Sprintf("its check fails, so calls to @%s pass it over: %v", d.Type, standing.Cause)
			case standing.Verdict == protocol.Unchecked && set.advertised[i].Health == protocol.Unhealthy:
				check.Verdict, check.Detail = localapi.Fail, fmt.Sprintf("the device is unhealthy and this check has yet to pass, so calls to @%s pass it over", d.Type)
				if standing.Cause != nil {
					check.Detail += ": " + standing.Cause.Error()
				}
			case standing.Failures > 0:
				check.Verdict = localapi.Warning
				check.Detail = fmt.Sprintf("its check has failed %d of the %d times that make it unhealthy: %v", standing.Failures, health.FailuresToCondemn, standing.Cause)
			case standing.Verdict == protocol.Unchecked:
				check.Verdict, check.Detail = localapi.Skipped, "its check has no result yet"
			}
			if check.Verdict == localapi.Fail || check.Verdict == localapi.Warning {
				check.Hint = "mend the app, or correct the check with: qmesh device add --health; one success brings the device back"
			}
			checks = append(checks, check)
		}
	}
	return checks
}
