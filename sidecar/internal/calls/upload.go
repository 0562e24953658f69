package calls

import (
	"errors"

	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/http1"
	"github.com/qmesh/qmesh/sidecar/internal/envelope"
)

// pump sends the request's stream. It waits until a handler asks for it, so that until then the call can move on.
func (f *flight) pump(packed envelope.Packed) {
	f.sent = make(chan error, 1)
	f.pumps.Go(func() {
		err := packed.Send(f.out.Body, f.out.AwaitAccepted)
		f.allSent.Store(err == nil)
		if errors.Is(err, http1.ErrSource) {
			f.out.Close(false, protocol.Errorf(protocol.InvalidRequest, "%v", err))
		}
		f.sent <- err
	})
	f.pumps.Go(func() {
		<-f.out.Ended()
		if f.out.Accepted() {
			f.request.Close() // the pump may be waiting for an app that has nothing to say
		}
	})
}
