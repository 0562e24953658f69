package meshtest

import (
	"context"
	"net"
	"os/exec"
	"sync"
	"testing"
)

func TestAFreeAddressStaysFreeWhileProgramsStart(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	var starting sync.WaitGroup
	defer starting.Wait()
	defer cancel()
	starting.Go(func() {
		for ctx.Err() == nil {
			_ = exec.CommandContext(ctx, "true").Run() // only its start matters
		}
	})
	for range 3000 {
		listener, err := new(net.ListenConfig).Listen(ctx, "tcp", FreeAddress(t))
		Must(t, err)
		Must(t, listener.Close())
	}
}
