package rollout

import (
	"fmt"
	"net/http"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/localapi"
)

func TestARenameOutlivesAFailingDiskAndKills(t *testing.T) {
	t.Parallel()
	broker := meshtest.NewBroker(t, "").Start()
	office, shop := broker.Join("office", ""), broker.Join("shop", "")
	shop.Offer("d", "shop", "who", meshtest.App(t, sender))
	route := "/v1/admin/machines/" + shop.Status().ID + "/name"
	rename := func(name string) {
		broker.Do(http.MethodPut, route, meshtest.JSON(localapi.NameAssignment{Name: name})).OK()
	}
	answersTo := func(name string) {
		t.Helper()
		meshtest.Until(t, "it answers to "+name, func() bool { return office.Call(name+"/who", "").Succeeded() })
	}

	var usual unix.Rlimit
	meshtest.Must(t, unix.Getrlimit(unix.RLIMIT_FSIZE, &usual))
	meshtest.Must(t, unix.Prlimit(shop.PID(), unix.RLIMIT_FSIZE, &unix.Rlimit{Max: usual.Max}, nil))
	rename("paris")
	meshtest.Until(t, "it says why it cannot renew", func() bool { return shop.Status().LastError != "" })
	office.Call("shop/who", "").OK()
	meshtest.Contains(t, broker.CLI("admin", "machine", "list").Stdout, "becoming:paris")
	meshtest.Must(t, unix.Prlimit(shop.PID(), unix.RLIMIT_FSIZE, &usual, nil))
	answersTo("paris")

	for i, victim := range []*meshtest.Process{shop, broker, shop} {
		name := fmt.Sprint("lyon-", i)
		rename(name)
		victim.Kill()
		victim.Start()
		answersTo(name)
	}
}
