package daemon

import (
	"context"
	"errors"
	"net/http"
	"sync"
	"time"

	"github.com/qmesh/qmesh/localapi/server"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/host"
)

// ErrPassedSockets means that the socket unit does not fit the daemon.
var ErrPassedSockets = errors.New("systemd passed the wrong sockets")

const declineTime = 300 * time.Millisecond

// decline answers the apps that wait on a passed socket, before a daemon that cannot start exits. systemd starts it
// again for as long as one waits, so without this a single app would cause a loop.
func (p Program[C]) decline(passed Passed) {
	ctx, cancel := context.WithTimeout(context.Background(), declineTime)
	defer cancel()
	refusal := protocol.Errorf(protocol.BrokerUnreachable, "%s cannot start", p.Name).WithHint("see: systemctl status %s", p.Name)
	var tasks sync.WaitGroup
	defer tasks.Wait()
	for _, listener := range passed.Unix {
		tasks.Go(func() {
			_ = host.ServeHTTP(ctx, listener, http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { server.WriteError(w, refusal) }))
		})
	}
}
