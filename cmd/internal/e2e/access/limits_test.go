package access_test

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	"golang.org/x/sync/errgroup"

	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/protocol"
)

// perLink is how many system messages one connection sends, so that the broker does not pace it.
const perLink = 125

func TestPendingMachinesAreCappedForEachToken(t *testing.T) {
	t.Parallel()
	m := newMesh(t)
	key := newKey()
	var group errgroup.Group
	for link := range protocol.MaxPendingPerToken / perLink {
		c := m.provisioning(meshtest.Token)
		group.Go(func() (err error) {
			for i := 0; i < perLink && err == nil; i++ {
				_, err = c.provision(fmt.Sprintf("shop-%d-%d", link, i), key)
			}
			return err
		})
	}
	meshtest.Must(t, group.Wait())
	c := m.provisioning(meshtest.Token)
	meshtest.Until(t, "the limit is named", func() bool {
		_, err := c.provision("extra", key)
		meshtest.Equal(t, "it is refused", err != nil, true)
		return strings.Contains(err.Error(), "1000 pending machines")
	})
	m.enrol(m.provisionToken().Token, "other")
	m.Do(http.MethodDelete, "/v1/admin/machines/shop-0-0", "").OK()
	meshtest.Until(t, "there is room again", func() bool { _, err := c.provision("extra", key); return err == nil })
}

func TestProvisioningIsRateLimitedForEachToken(t *testing.T) {
	t.Parallel()
	m := newMesh(t)
	meshtest.Until(t, "the rate is named", func() bool {
		c, answers := m.provisioning(meshtest.Token), make([]chan frame, perLink)
		for i := range answers {
			answers[i] = c.start(system("provision-csr", csrOrder{Hostname: "shop"}))
		}
		return strings.Contains(c.wait(answers[perLink-1]).Error, "provisioning rate")
	})
	m.enrol(m.provisionToken().Token, "other")
}

func TestHundredsEnrolFromOneAddress(t *testing.T) {
	t.Parallel()
	const crowd = 200
	m := newMesh(t)
	var group errgroup.Group
	// Every connection stays open. The dials fit quic-go's accept queue of 32, since this client tries only once.
	group.SetLimit(24)
	for i := range crowd {
		group.Go(func() error {
			c, err := dial(t, m.Config.Listen, provisioningTLS(meshtest.Token))
			if err == nil {
				_, err = c.listen().provision(fmt.Sprint("shop-", i), newKey())
			}
			return err
		})
	}
	meshtest.Must(t, group.Wait())
	meshtest.Equal(t, "the machines", len(m.Machines()), crowd)
}

func TestDevicesAreLimited(t *testing.T) {
	t.Parallel()
	m := newMesh(t)
	shop, devices := m.join("shop"), make([]device, protocol.MaxDevices+1)
	for i := range devices {
		devices[i] = device{fmt.Sprint("d", i), "printer"}
	}
	shop.offer(devices[1:]...)
	meshtest.Contains(t, shop.call(system("register-devices", deviceList{devices})).Error, "1024 devices")
	meshtest.Contains(t, shop.call(system("update-client-info", clientInfo{Devices: devices})).Error, "1024 devices")
	meshtest.Equal(t, "the devices", len(m.record("shop").Devices), protocol.MaxDevices)
}

func TestANoisyCallerStarvesNobody(t *testing.T) {
	t.Parallel()
	m := newMesh(t)
	noisy, office, shop := m.join("noisy"), m.join("office"), m.join("shop")
	first := noisy.start(printOn("shop"))
	oldest := shop.next()
	for range protocol.MaxCallsOut - 1 {
		noisy.start(printOn("shop"))
	}
	meshtest.Contains(t, noisy.call(printOn("shop")).Error, "4096 calls in flight")
	for range protocol.MaxCallsOut - 1 {
		shop.next()
	}
	passes(office, shop, printOn("shop"))
	noisy.offer(device{"front", "printer"})

	shop.send(frame{ID: oldest.ID, Action: actionResponse})
	noisy.wait(first).ok()
	passes(noisy, shop, printOn("shop"))
}

func TestAStalledMachineStarvesNobody(t *testing.T) {
	t.Parallel()
	m := newMesh(t)
	noisy, office, id := m.join("noisy"), m.join("office"), m.enrol(meshtest.Token, "stalled")
	m.Approve("stalled")
	stalled := m.silent(id)
	stalled.send(frame{Action: actionAck})
	meshtest.Until(t, "it is online", func() bool { return m.record("stalled").Online })

	const size = 3 << 20
	for queued := 0; ; queued++ {
		answer := noisy.callWithSize("stalled", size)
		if noisy.sync(); len(answer) > 0 {
			meshtest.Contains(t, noisy.wait(answer).Error, "queue", "16MiB")
			break
		}
		meshtest.Equal(t, "the queue is within its limit", queued*size <= protocol.MaxQueuedBytes, true)
	}
	passes(office, noisy, printOn("noisy"))
	passes(noisy, office, printOn("office"))

	// A small call still finds room behind the flood.
	small := office.start(printOn("stalled"))
	office.sync()
	meshtest.Equal(t, "refusals", len(small), 0)
	stalled.close()
	office.wait(small).fails("target not connected")
}

func TestAFloodOfSystemMessagesIsRefused(t *testing.T) {
	t.Parallel()
	m := newMesh(t)
	noisy, office := m.pending("noisy"), m.join("office")
	var answers []chan frame
	for range 1000 {
		answers = append(answers, noisy.start(system("self-authorize", authorization{"wrong"})))
	}
	noisy.sync()
	refused := 0
	for _, answer := range answers {
		if len(answer) > 0 && strings.Contains((<-answer).Error, "unanswered messages") {
			refused++
		}
	}
	meshtest.Equal(t, "some are refused by name", refused > 0, true)
	office.offer(device{"front", "printer"})
}
