package cli

import (
	"context"
	"slices"
	"strings"

	"github.com/qmesh/qmesh/cmd/qmesh/internal/api"
	"github.com/qmesh/qmesh/localapi"
)

// ownMachine is the connected one whose sidecar carries an order. An order that shuts it out closes the link before the
// answer can come, so the broker's word that it is revoked stands in for that. It is nil if the order goes another way.
type ownMachine struct {
	sidecar *api.Client
	status  localapi.Status
}

// ownMachine must come before the order: a machine that was revoked already proves nothing by being so afterwards.
func (c *cli) ownMachine(ctx context.Context) *ownMachine {
	sidecar := c.sidecar()
	if c.broker().Socket != sidecar.Socket {
		return nil
	}
	status, err := api.Get[localapi.Status](ctx, sidecar, "/v1/status")
	if err != nil || status.State != localapi.Connected {
		return nil
	}
	return &ownMachine{sidecar, status}
}

func (m *ownMachine) is(reference string) bool {
	return m != nil && slices.ContainsFunc([]string{m.status.ID, m.status.Name, m.status.Fingerprint},
		func(own string) bool { return strings.EqualFold(own, strings.TrimSpace(reference)) })
}

func (m *ownMachine) isRevoked(ctx context.Context) bool {
	status, err := api.Get[localapi.Status](ctx, m.sidecar, "/v1/status")
	return err == nil && status.State == localapi.Revoked
}

// record returns as much of the machine's record as its sidecar knows, once it is revoked.
func (m *ownMachine) record() localapi.Machine {
	return localapi.Machine{
		ID: m.status.ID, Name: m.status.Name, Fingerprint: m.status.Fingerprint, Status: "revoked",
		Roles: append([]string{}, m.status.Roles...), Messages: []string{}, Devices: []localapi.MeshDevice{},
	}
}

// heir returns the record of a machine that would take this one's name, as an approval would leave it.
func (m *ownMachine) heir(ctx context.Context, reference string, approval localapi.Approval) *localapi.Machine {
	if m == nil {
		return nil
	}
	waiting, _ := api.Get[localapi.MachineList](ctx, m.sidecar, "/v1/admin/machines?status=waiting&q="+m.status.Name) // without that right, there is none
	for _, heir := range waiting.Machines {
		if heir.Name == m.status.Name && (m.is(reference) || strings.EqualFold(heir.ID, reference) || strings.EqualFold(heir.Fingerprint, reference)) {
			if heir.Status = "approved"; approval.Roles != nil {
				heir.Roles = approval.Roles
			}
			if approval.Messages != nil {
				heir.Messages = approval.Messages
			}
			if approval.Labels != nil {
				heir.Labels = approval.Labels
			} else if len(m.status.Labels) > 0 {
				heir.Labels = m.status.Labels
			}
			return &heir
		}
	}
	return nil
}
