package calls

import "github.com/qmesh/qmesh/protocol"

// failure returns the error that a response reports, or nil. The far end chose its code, so one that only this
// machine's own standing or link could explain is not believed.
func failure(m *protocol.Message, accepted bool) error {
	err := m.Err()
	if err == nil {
		return nil
	}
	if e := protocol.AsError(err); e.Code == protocol.Internal || m.From.Machine != protocol.System && !handlerCodes[e.Code] {
		err = protocol.Errorf(protocol.HandlerFailed, "%s", e.Message)
	}
	if m.Undelivered && !accepted {
		return undelivered{err}
	}
	return err
}

// handlerCodes are those that a receiving sidecar has cause to give.
var handlerCodes = map[protocol.Code]bool{
	protocol.InvalidRequest: true, protocol.NotAllowed: true, protocol.DeviceNotFound: true, protocol.UnknownMessage: true,
	protocol.TooLarge: true, protocol.Busy: true, protocol.HandlerUnreachable: true, protocol.HandlerFailed: true,
	protocol.UnsealedPeer: true, protocol.OutcomeUnknown: true,
}
