package admin

import (
	"context"
	"time"

	"github.com/qmesh/qmesh/broker/internal/registry"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/pki"
)

// ServeWire answers one of the four admin messages that qconn has.
func (s *Service) ServeWire(ctx context.Context, caller Caller, message string, payload []byte) (reply []byte, err error) {
	if message == protocol.MsgAdminList {
		err = s.guard(caller, message, "", func() (err error) {
			reply, err = s.wireList()
			return err
		})
		return reply, err
	}
	ctx = withPriority(ctx, message)
	var reference string
	change, malformed := protocol.Unmarshal[protocol.AdminChange](payload)
	if malformed == nil && len(change.Fingerprint) == len(pki.Fingerprint{}) {
		reference = pki.Fingerprint(change.Fingerprint).String()
	}
	return nil, s.guard(caller, message, reference, func() (err error) {
		switch {
		case reference == "":
			err = protocol.Errorf(protocol.InvalidRequest, "the payload has no fingerprint of %d bytes", len(pki.Fingerprint{}))
		case message == protocol.MsgAdminApprove:
			_, err = s.Registry.Approve(ctx, caller.Actor, reference, registry.Approval{Roles: change.Roles, Messages: change.Messages})
		case message == protocol.MsgAdminSetRoles:
			_, err = s.Registry.SetRoles(ctx, caller.Actor, reference, change.Roles)
		default:
			_, err = s.Registry.Revoke(ctx, caller.Actor, reference)
		}
		return err
	})
}

func (s *Service) wireList() ([]byte, error) {
	machines, err := s.Registry.Machines("", protocol.MaxElements, nil)
	if err != nil {
		return nil, err
	}
	records := make([]protocol.MachineRecord, 0, len(machines))
	for _, m := range machines {
		described := s.describe(m)
		record := protocol.MachineRecord{
			Fingerprint: m.Fingerprint[:], Name: m.Name, Status: m.Status(time.Now()),
			CreatedAt: m.CreatedAt, ExpiresAt: m.ExpiresAt, UpdatedAt: m.UpdatedAt,
			MachineIP: m.MachineIP, RemoteIP: described.RemoteIP, Online: described.Online,
			Advertised: m.Advertised, Authorized: m.Messages, Roles: m.Roles, RequestedRoles: m.RequestedRoles,
		}
		for _, device := range m.Devices {
			record.Devices = append(record.Devices, protocol.Device{Name: device.Name, Type: device.Type})
		}
		records = append(records, record)
	}
	return protocol.Marshal(records), nil
}
