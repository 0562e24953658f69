package main

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"os"
	"path/filepath"
	"runtime"
	"runtime/debug"
	"slices"
	"strconv"
	"syscall"
	"time"

	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/sidecar"
)

const (
	// platoon is how many sidecars share a process and a token.
	platoon = protocol.MaxPendingPerToken
	// enrolling is how many of them enrol at a time.
	enrolling     = 8
	fleetPatience = 10 * time.Minute
	smallFleet    = 10
	pair          = 2 // the caller and the handler
	heartbeat     = 10 * time.Second
)

// measureFleet runs real sidecars, many to a process, each with a device.
func measureFleet(l *lab) error {
	if _, err := l.startRole("app", "http-app", l.path("fleet-app.sock")); err != nil {
		return err
	}
	if err := errors.Join(os.RemoveAll(l.path("app.sock")), os.Symlink(l.path("fleet-app.sock"), l.path("app.sock"))); err != nil {
		return err
	}
	states := filepath.Join(l.keep, strconv.Itoa(l.machines))
	if l.keep == "" {
		var err error
		if states, err = os.MkdirTemp("/dev/shm", "qmesh-fleet"); err != nil { // the sidecars' disks are not under test
			return err
		}
		defer os.RemoveAll(states)
	}
	defer l.stopAll()

	few, _, err := enrolFleet(l, "few", states, smallFleet)
	if err != nil {
		return err
	}
	empty := few.broker.resident()
	many, platoons, err := enrolFleet(l, "many", states, l.machines)
	if err != nil {
		return err
	}
	kilobytesEach := func() float64 { return (many.broker.resident() - empty) / 1e3 / float64(l.machines-smallFleet) }
	fmt.Printf("\n%d connected machines: %.0f KB each in the broker\n", l.machines, kilobytesEach())
	time.Sleep(heartbeat + time.Second) // a fleet that has been up has heard how large it is

	sidecarsTime := func() (used time.Duration) {
		for _, p := range platoons {
			used += p.processorTime()
		}
		return used
	}
	millisecondsEach := func(used time.Duration) float64 { return used.Seconds() * 1e3 / float64(l.machines) }
	began, before := time.Now(), sidecarsTime()
	if err := errors.Join(many.restartBroker(), many.awaitOnline(l.machines)); err != nil {
		return err
	}
	fmt.Printf("All are back %.1f s after the broker is killed and restarted, each for %.1f ms of its processor time and %.1f ms of a sidecar's; then %.0f KB each\n",
		time.Since(began).Seconds(), millisecondsEach(many.broker.processorTime()), millisecondsEach(sidecarsTime()-before), kilobytesEach())
	time.Sleep(heartbeat / 5) // for the last to say what they have to
	before = many.broker.processorTime()
	most := kilobytesEach()
	for range l.rest / time.Second {
		time.Sleep(time.Second)
		most = max(most, kilobytesEach())
	}
	fmt.Printf("While they are idle for %v it uses %.2f cores, and at most %.0f KB each\n", l.rest, float64(many.broker.processorTime()-before)/float64(l.rest), most)
	if l.only == "return" {
		return nil
	}

	// The fleet's own heartbeats would take the cores from the calls, so it goes, and stays known.
	for _, p := range platoons {
		p.kill()
	}
	if err := many.awaitOnline(0); err != nil {
		return err
	}
	w := work{name: "64 callers x 64 B", callers: 64, size: small, paths: []*path{
		few.httpPath(fmt.Sprint(smallFleet, " machines known")), many.httpPath(fmt.Sprint(l.machines, " machines known")),
	}}
	measured, err := interleave(l, w)
	if err != nil {
		return err
	}
	var backup bytes.Buffer
	if err := errors.Join(printResults(w, measured), many.restartBroker()); err != nil {
		return err
	}
	measured.ratio("processor time of a call, many machines known against few", processor, slices.Min, w.paths[1], w.paths[0])
	known := kilobytesEach()
	err = many.ask(http.MethodGet, "/v1/admin/backup", "", &backup)
	fmt.Printf("A machine that is known and off: %.1f KB in the broker, and %.1f KB in a backup\n", known, float64(backup.Len())/1e3/float64(l.machines))
	return err
}

func (m *mesh) restartBroker() error {
	m.broker.kill()
	return m.startBroker(1)
}

func enrolFleet(l *lab, name, states string, machines int) (m *mesh, platoons []*process, err error) {
	hub, kept := l.path(name+"-broker"), filepath.Join(states, name+"-broker")
	if _, err := os.Stat(kept); err == nil {
		if err := copyState(hub, kept); err != nil {
			return nil, nil, err
		}
	}
	m = newMesh(l, name)
	if err := m.startBroker(1); err != nil {
		return nil, nil, err
	}
	for first := 0; first < machines; first += platoon {
		count := min(platoon, machines-first)
		token, err := m.approvingToken(count)
		if err != nil {
			return nil, nil, err
		}
		p, err := l.startRole(fmt.Sprint(name, "-platoon-", first), "fleet",
			loopback(m.port), token, filepath.Join(states, name), strconv.Itoa(first), strconv.Itoa(count))
		if err != nil {
			return nil, nil, err
		}
		platoons = append(platoons, p)
	}
	if err := m.awaitOnline(machines - pair); err != nil {
		return nil, nil, err
	}
	if _, err := os.Stat(kept); err != nil && l.keep != "" {
		if err := m.keepBroker(hub, kept); err != nil {
			return nil, nil, err
		}
	}
	return m, platoons, errors.Join(m.joinCaller("auto"), m.joinHandler("auto"), m.awaitOnline(machines))
}

// keepBroker copies the broker's folder while it stands still, and so as a crash would leave it.
func (m *mesh) keepBroker(hub, kept string) error {
	return errors.Join(m.broker.Process.Signal(syscall.SIGSTOP), copyState(kept, hub), m.broker.Process.Signal(syscall.SIGCONT))
}

func copyState(to, from string) error {
	files, err := os.ReadDir(from)
	err = errors.Join(err, os.MkdirAll(to, 0o700))
	for _, file := range files {
		content, unread := os.ReadFile(filepath.Join(from, file.Name()))
		err = errors.Join(err, unread, os.WriteFile(filepath.Join(to, file.Name()), content, 0o600))
	}
	return err
}

func (m *mesh) approvingToken(uses int) (string, error) {
	var text bytes.Buffer
	var made localapi.ProvisionToken
	terms := fmt.Sprintf(`{"roles":["handler"],"approve":true,"max_uses":%d}`, uses)
	err := errors.Join(m.ask(http.MethodPost, "/v1/admin/provision-tokens", terms, &text), json.Unmarshal(text.Bytes(), &made))
	return made.Token, err
}

func machineName(n int) string { return fmt.Sprint("m-", n) }

// awaitOnline waits until so many machines are online, beside the caller and the handler.
func (m *mesh) awaitOnline(want int) error {
	return m.lab.await("the machines come online", fleetPatience, func() error {
		var text bytes.Buffer
		var overview localapi.Overview
		if err := errors.Join(m.ask(http.MethodGet, "/v1/admin/overview", "", &text), json.Unmarshal(text.Bytes(), &overview)); err != nil {
			return err
		}
		if online := overview.Online - pair; online != want {
			time.Sleep(time.Second / 2) // counting them is work for the broker too
			return fmt.Errorf("%d of %d are", online, want)
		}
		return nil
	})
}

// yield puts this process behind the broker, since real machines have processors of their own. A thread's priority
// passes to those that it starts.
func yield() error {
	threads, err := os.ReadDir("/proc/self/task")
	for _, thread := range threads {
		id, _ := strconv.Atoi(thread.Name()) // each is a number
		err = errors.Join(err, syscall.Setpriority(syscall.PRIO_PROCESS, id, 19))
	}
	return err
}

func runFleet(ctx context.Context, args []string) error {
	first, badFirst := strconv.Atoi(args[3])
	count, badCount := strconv.Atoi(args[4])
	if err := errors.Join(badFirst, badCount, yield()); err != nil {
		return err
	}
	runtime.GOMAXPROCS(1) // as the daemon sets itself
	debug.SetGCPercent(300)
	var started []*sidecar.Sidecar
	ended := make(chan error, count)
	for n := first; n < first+count; n++ {
		config := sidecar.DefaultConfig()
		config.Name, config.Broker, config.ProvisionToken = machineName(n), args[:1], args[1]
		config.StateDir = filepath.Join(args[2], config.Name)
		config.Socket = filepath.Join(config.StateDir, "s")
		config.Devices = []sidecar.Device{{Name: "till", Type: "till", Handlers: []sidecar.Handler{{Message: message}}}}
		s, err := sidecar.New(ctx, config, sidecar.Options{Logger: slog.Default().With("machine", config.Name)})
		if err != nil {
			return err
		}
		go func() { ended <- s.Run(ctx) }()
		for started = append(started, s); len(started) >= enrolling; time.Sleep(5 * time.Millisecond) {
			if state := started[0].Status().State; state == localapi.Connected {
				started = started[1:]
				break
			}
		}
	}
	return <-ended
}
