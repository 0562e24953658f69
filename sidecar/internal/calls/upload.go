package calls

import (
	"errors"

	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/http1"
	"github.com/qmesh/qmesh/sidecar/internal/envelope"
)

// pump sends the request's stream. Beyond its head start it waits until a handler asks, so that until then the call can move on.
func (f *flight) pump(packed envelope.Packed) {
	f.sent = make(chan error, 1)
	proceed := f.out.AwaitAccepted
	if f.early != nil {
		f.early.rewind(&f.out)
		proceed = nil
	}
	f.pumps.Go(func() {
		err := packed.Send(f.out.Body, proceed)
		f.allSent.Store(err == nil)
		if errors.Is(err, http1.ErrSource) {
			f.out.Close(false, protocol.Errorf(protocol.InvalidRequest, "%v", err))
		}
		f.sent <- err
		if f.early != nil && err == nil && f.out.AwaitAccepted() {
			f.early.forget()
		}
	})
	f.pumps.Go(func() {
		<-f.out.Ended()
		if f.out.Accepted() {
			f.request.Close() // the pump may be waiting for an app that has nothing to say
		}
	})
}
