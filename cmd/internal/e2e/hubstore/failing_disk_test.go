//go:build system

package hubstore

import (
	"fmt"
	"net/http"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
)

// inject has strace fail a system call of the broker, until mend is called.
func inject(t *testing.T, hub *meshtest.Process, call, how string) (mend func()) {
	t.Helper()
	log := meshtest.NewLog(t, "strace")
	strace := exec.CommandContext(t.Context(), "strace", "-f", "-p", strconv.Itoa(hub.PID()), "-e", "trace="+call, "-e", "signal=none", "-e", "inject="+call+":"+how)
	strace.Stderr = log
	meshtest.Must(t, strace.Start())
	mend = sync.OnceFunc(func() { _, _ = strace.Process.Signal(syscall.SIGTERM), strace.Wait() }) // it ends by itself with the broker
	t.Cleanup(mend)
	meshtest.Until(t, "strace is attached", func() bool { return strings.Contains(log.String(), "attached") })
	return mend
}

func TestABrokerThatCannotWriteSaysSoAndCarriesCalls(t *testing.T) {
	t.Parallel()
	for call, errno := range map[string]string{"fdatasync": "EIO", "pwrite64": "EROFS"} {
		t.Run(errno, func(t *testing.T) {
			t.Parallel()
			hub := meshtest.NewBroker(t, "").Start()
			office, shop := hub.Join("office", ""), hub.Join("shop", "")
			shop.Offer("front", "printer", "print", meshtest.App(t, meshtest.Echo))

			mend := inject(t, hub, call, "error="+errno)
			meshtest.Contains(t, revoke(hub.Socket, "office").Fails(protocol.BrokerUnreachable).Message, "cannot write", "broker.db")
			health(hub.Socket).Fails(protocol.BrokerUnreachable)
			meshtest.Contains(t, meshtest.Scrape(t, hub.Metrics), `qmesh_broker_store_state{state="failing"} 1`)
			office.Call("shop/print", "").OK()

			mend()
			meshtest.Until(t, "it is healthy again", func() bool { return health(hub.Socket).Succeeded() })
			meshtest.Equal(t, "the audit log", outcomes(hub.Socket, protocol.MsgAdminRevoke), []string{string(protocol.BrokerUnreachable)})
			revoke(hub.Socket, "office").OK()
			office.Reaches(localapi.Revoked)
		})
	}
}

// A transaction flushes twice, and shows in the file before the second. strace counts calls by thread, so when the two
// come from different threads, the test tries again.
func TestAChangeThatMayNotBeOnDiskStopsTheBroker(t *testing.T) {
	t.Parallel()
	hub := meshtest.NewBroker(t, "").Start()
	mesh := &meshtest.Mesh{Socket: hub.Socket}
	mesh.Config.Listen = hub.Address
	for i := range 20 {
		name := fmt.Sprint("m", i)
		m := mesh.Join(name, nil)
		m.Stop() // so that the revocation is the only change
		meshtest.Until(t, "it is offline", func() bool {
			return !slices.ContainsFunc(hub.Machines(), func(m localapi.Machine) bool { return m.Online })
		})
		hub.Audit() // which writes the counted events
		mend := inject(t, hub, "fdatasync", "error=EIO:when=2")
		reply := revoke(hub.Socket, name)
		mend()
		if reply.Succeeded() {
			continue
		}
		meshtest.Contains(t, reply.Fails(protocol.OutcomeUnknown).Message, "input/output error")
		meshtest.Equal(t, "the exit status", hub.Wait(), 1)
		meshtest.Contains(t, hub.Log.String(), "input/output error")

		hub.Start()
		meshtest.Equal(t, "the audit log has it", outcomes(hub.Socket, protocol.MsgAdminRevoke), slices.Repeat([]string{"ok"}, i+1))
		meshtest.Equal(t, "it is revoked", isRevoked(hub.Socket, name), true)
		m.Start().Reaches(localapi.Revoked)
		hub.Do(http.MethodPost, tokens, "").OK()
		return
	}
	t.Fatal("no second flush failed")
}
