package calls

import (
	"cmp"
	"errors"
	"net/http"
	"slices"
	"strconv"

	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/http1"
	"github.com/qmesh/qmesh/protocol/seal"
	"github.com/qmesh/qmesh/sidecar/internal/envelope"
)

// meshHeaders is the room that the fields which a sidecar adds usually take.
const meshHeaders = 176

// open checks a request again, since the machine that sent it may run anything.
func (in *inbound) open() error {
	req := &in.request
	switch {
	case in.Enveloped:
		if err := in.unseal(); err != nil {
			return err
		}
	case in.callee.allowUnsealed:
		req.Method, req.Data = http.MethodPost, in.Payload
		req.Header = req.Header.Add("Content-Length", strconv.Itoa(len(in.Payload))).Add(localapi.HeaderUnsealed, "true")
	default:
		return undelivered{protocol.Errorf(protocol.UnsealedPeer, "%s takes no unsealed calls", in.Target.Machine)}
	}
	line := http1.Request{Method: req.Method, Target: req.Target, Upgrade: req.Upgrade} // Unpack has checked the header
	if err := cmp.Or(line.Check(), checkPath(req.Target), protocol.CheckName("request ID", in.RequestID)); err != nil {
		return undelivered{protocol.Errorf(protocol.InvalidRequest, "%v", err)}
	}
	req.Header = req.Header.Add(localapi.HeaderFrom, in.From.Machine).Add(localapi.HeaderRole, in.Role).
		Add(localapi.HeaderDevice, in.Target.Device).Add(localapi.HeaderMessage, in.Type).Add(localapi.HeaderRequestID, in.RequestID)
	if in.Site != "" {
		req.Header = req.Header.Add(localapi.HeaderSite, in.Site)
	}
	return nil
}

func (in *inbound) unseal() error {
	in.sealed = in.callee.keys.Receive(in.Session.MachineID(), sender(in.Incoming), binding(in.Message))
	head, content, err := envelope.Unpack(in.Payload, source(in.Rest), &in.sealed.Request)
	switch {
	case err == nil:
	case errors.Is(err, seal.ErrUnknownKeys):
		return err
	case errors.Is(err, seal.ErrReplayed): // the first copy may have run
		in.suspicion = err
		return protocol.Errorf(protocol.OutcomeUnknown, "%v", err)
	case errors.Is(err, seal.ErrBroken):
		in.suspicion = err
		return undelivered{errCannotSeal(in.Target.Machine, err)}
	default:
		return undelivered{protocol.Errorf(protocol.InvalidRequest, "%v", err)}
	}
	header := slices.Grow(head.Header, meshHeaders).Add(localapi.HeaderApp, protocol.Clip(head.App, protocol.MaxMessageLength))
	in.request = http1.Request{Method: head.Method, Target: string(head.Path), Header: header, Upgrade: string(head.Upgrade), Content: content}
	if head.Expects { // the broker counts the wait as silence
		in.request.ContinueWait = min(http1.DefaultContinueWait, in.Session.RequestTimeout()/acksPerTimeout)
	}
	return nil
}
