package registry

import (
	"bytes"
	"cmp"
	"context"
	"slices"

	"github.com/qmesh/qmesh/broker/internal/audit"
	"github.com/qmesh/qmesh/protocol"
)

// SetDevices replaces a machine's devices.
func (r *Registry) SetDevices(ctx context.Context, id string, devices []protocol.Device) error {
	if err := checkDevices(devices); err != nil {
		return err
	}
	return r.describe(ctx, id, func(_ *txn, m *Machine) error { m.Devices = devices; return nil })
}

// ChangeDevices changes a part of them. The list must be in the order of the names, which shows that none is there twice.
func (r *Registry) ChangeDevices(ctx context.Context, id string, change protocol.DeviceChange) error {
	if err := checkDevices(change.Devices); err != nil {
		return err
	}
	return r.describe(ctx, id, func(_ *txn, m *Machine) (err error) {
		if m.Devices, err = change.Apply(m.Devices, m.deviceSum); err != nil {
			return err
		}
		for i := 1; i < len(m.Devices); i++ {
			if m.Devices[i-1].Name >= m.Devices[i].Name {
				return protocol.Errorf(protocol.InvalidRequest, "the device %s is listed twice, or out of order", m.Devices[i].Name)
			}
		}
		return protocol.CheckDeviceLimits(m.Devices)
	})
}

// UpdateInfo stores what a machine says about itself. None of it grants anything.
func (r *Registry) UpdateInfo(ctx context.Context, id string, info protocol.MachineInfo) error {
	for _, list := range [][]string{{info.MachineIP}, info.Messages, info.RequestedRoles} {
		tooLong := func(text string) bool { return len(text) > protocol.MaxMessageLength }
		if len(list) > protocol.MaxDevices || slices.ContainsFunc(list, tooLong) {
			return protocol.Errorf(protocol.TooLarge, "a machine's info has lists of at most %d texts of %d bytes",
				protocol.MaxDevices, protocol.MaxMessageLength)
		}
	}
	if err := checkDevices(info.Devices); err != nil {
		return err
	}
	former, err := r.formerKeyring(ctx, id)
	if err != nil {
		return err
	}
	return r.describe(ctx, id, func(tx *txn, m *Machine) error {
		m.MachineIP, m.Advertised, m.RequestedRoles = info.MachineIP, info.Messages, info.RequestedRoles
		m.DiskError = protocol.Clip(info.DiskError, protocol.MaxDiskErrorLength)
		tx.noteRenamable(m, info.Renamable)
		if info.Devices != nil {
			m.Devices = info.Devices
		}
		return r.noteCard(tx, m, info.Card, former)
	})
}

// describe writes only if edit changes something, since machines repeat themselves at every connection.
func (r *Registry) describe(ctx context.Context, id string, edit func(*txn, *Machine) error) error {
	var newDevices audit.Subject
	err := r.update(ctx, func(tx *txn) error {
		newDevices = audit.Subject{}
		m, err := tx.edit(id)
		if err != nil {
			return err
		}
		old := tx.machines[id]
		if err := edit(tx, m); err != nil {
			return err
		}
		if !protocol.SameDevices(m.Devices, old.Devices) {
			newDevices = m.Subject()
			m.noteAbsent(old.Devices, tx.now)
		}
		if newDevices.ID != "" || !bytes.Equal(m.withoutDevices(), old.withoutDevices()) {
			tx.putMachine(m)
		}
		return nil
	})
	if err == nil && newDevices.ID != "" {
		r.config.Audit.Count(audit.Event{Actor: newDevices, Action: protocol.MsgRegisterDevices, Machine: newDevices, Outcome: audit.OK})
	}
	return err
}

func checkDevices(devices []protocol.Device) error {
	if err := protocol.CheckDeviceLimits(devices); err != nil {
		return err
	}
	seen := make(map[string]bool, len(devices))
	for _, device := range devices {
		err := cmp.Or(protocol.CheckName("device name", device.Name), checkMessages(device.Messages))
		if err == nil && device.Type != "" {
			err = protocol.CheckName("device type", device.Type)
		}
		if err != nil {
			return err
		}
		if seen[device.Name] {
			return protocol.Errorf(protocol.InvalidRequest, "the device %s is listed twice", device.Name)
		}
		seen[device.Name] = true
	}
	return nil
}
