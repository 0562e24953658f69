package admin

import (
	"cmp"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/qmesh/qmesh/broker/internal/registry"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
)

func (s *Service) listMachines(x *exchange) error {
	limit, err := x.limit()
	if err != nil {
		return err
	}
	match, err := s.filter(x.query("status"), x.query("q"))
	if err != nil {
		return err
	}
	where, err := x.selector()
	if err != nil {
		return err
	}
	online, err := s.withPresence(x)
	if err != nil {
		return err
	}
	machines, err := s.Registry.Machines(x.query("after"), limit+1, func(m *registry.Machine) bool {
		return where.Matches(m.Labels, x.caller.Party.Labels) && online(m) && match(m)
	})
	if err != nil {
		return err
	}
	list := localapi.MachineList{Machines: []localapi.Machine{}, Where: where}
	machines, list.Next = page(machines, limit, func(m *registry.Machine) string { return m.ID })
	for _, m := range machines {
		list.Machines = append(list.Machines, s.describe(m))
	}
	return reply(x, list)
}

// withPresence picks machines by the query's "online".
func (s *Service) withPresence(x *exchange) (func(*registry.Machine) bool, error) {
	if !x.request.URL.Query().Has("online") {
		return func(*registry.Machine) bool { return true }, nil
	}
	wanted, err := strconv.ParseBool(strings.ToLower(x.query("online")))
	if err != nil {
		return nil, protocol.Errorf(protocol.InvalidRequest, `"online" must be true or false`)
	}
	online := s.Router.Present() // taken first, since the router's lock comes before the registry's
	return func(m *registry.Machine) bool { return online[m.ID] == wanted }, nil
}

// filter picks machines by their state, and by a part of their name or the whole of their ID, a role or a device type.
func (s *Service) filter(state, search string) (func(*registry.Machine) bool, error) {
	if states := []string{"pending", "approved", "expired", "revoked", stateWaiting, stateExpiring, stateCloned, stateUnwritable, stateOffline}; state != "" && !slices.Contains(states, state) {
		return nil, protocol.Errorf(protocol.InvalidRequest, `"status" must be one of %s`, strings.Join(states, ", "))
	}
	now, search := time.Now(), strings.TrimSpace(search)
	part, isType := strings.ToLower(search), func(device protocol.Device) bool { return device.Type == search }
	return func(m *registry.Machine) bool {
		return (search == "" || strings.Contains(m.Name, part) || m.ID == part || slices.Contains(m.Roles, search) || slices.ContainsFunc(m.Devices, isType)) &&
			(state == "" || s.isIn(state, m, now))
	}, nil
}

func errNoRoles() error {
	return protocol.Errorf(protocol.InvalidRequest, `"roles" is missing`).WithHint(`to take all roles away, send {"roles":[]}`)
}

func (s *Service) showMachine(x *exchange) error {
	m, err := s.Registry.Find(x.request.PathValue("machine"))
	return s.replyMachine(x, m, err)
}

func (s *Service) approve(x *exchange) error {
	approval, err := readJSON[localapi.Approval](x)
	if err != nil {
		return err
	}
	m, err := s.Registry.Approve(x.context(), x.caller.Actor, x.request.PathValue("machine"), registry.Approval(approval))
	return s.replyMachine(x, m, err)
}

func (s *Service) setRoles(x *exchange) error {
	assignment, err := readJSON[localapi.RoleAssignment](x)
	if err != nil {
		return err
	}
	if assignment.Roles == nil {
		return errNoRoles()
	}
	m, err := s.Registry.SetRoles(x.context(), x.caller.Actor, x.request.PathValue("machine"), assignment.Roles)
	return s.replyMachine(x, m, err)
}

func (s *Service) setLabels(x *exchange) error {
	assignment, err := readJSON[localapi.LabelAssignment](x)
	if err != nil {
		return err
	}
	if assignment.Labels == nil {
		return protocol.Errorf(protocol.InvalidRequest, `"labels" is missing`).WithHint(`to take all labels away, send {"labels":{}}`)
	}
	m, err := s.Registry.SetLabels(x.context(), x.caller.Actor, x.request.PathValue("machine"), assignment.Labels)
	return s.replyMachine(x, m, err)
}

func (s *Service) rename(x *exchange) error {
	assignment, err := readJSON[localapi.NameAssignment](x)
	if err != nil {
		return err
	}
	m, err := s.Registry.Rename(x.context(), x.caller.Actor, x.request.PathValue("machine"), assignment.Name)
	return s.replyMachine(x, m, err)
}

func (s *Service) revoke(x *exchange) error {
	m, err := s.Registry.Revoke(x.context(), x.caller.Actor, x.request.PathValue("machine"))
	return s.replyMachine(x, m, err)
}

func (s *Service) remove(x *exchange) error {
	_, err := s.Registry.Remove(x.context(), x.caller.Actor, x.request.PathValue("machine"))
	return noContent(x, err)
}

func (s *Service) replyMachine(x *exchange, m *registry.Machine, err error) error {
	if err != nil {
		return err
	}
	return reply(x, s.describe(m))
}

func (s *Service) describe(m *registry.Machine) localapi.Machine {
	now := time.Now()
	described := localapi.Machine{
		ID: m.ID, Name: m.Name, Fingerprint: m.Fingerprint.String(), Status: m.Status(now).String(),
		Roles: append([]string{}, m.Roles...), Messages: append([]string{}, m.Messages...), Devices: []localapi.MeshDevice{},
		MachineIP: m.MachineIP, RemoteIP: m.RemoteAddr, CreatedAt: m.CreatedAt.UTC().Truncate(time.Second), ExpiresAt: m.ExpiresAt.UTC(),
		AdminUntil: m.Standing(now).Until, Cloned: m.Cloned(now), Keyring: m.Keyring, Platform: m.Platform, Model: m.Model,
		NextName: m.NextName, ApproveOff: m.ApproveOff,
	}
	if m.Unwritable() {
		described.DiskError = m.DiskError
	}
	described.Labels = protocol.Labels{}
	maps.Copy(described.Labels, m.Labels)
	for _, device := range m.Devices {
		described.Devices = append(described.Devices, localapi.MeshDevice{
			Name: device.Name, Type: device.Type, Messages: append([]string{}, device.Messages...), Healthy: device.Health.Passes(),
		})
	}
	seen, version := s.Presence.LastSeen(m)
	described.LastSeen, described.Version = seen.UTC().Truncate(time.Second), version
	if link, online := s.Router.LinkOf(m.ID); online {
		described.Online, described.RemoteIP, described.Transport, described.Version = true, link.Remote, link.Transport, link.Version
		described.Broker = cmp.Or(link.Broker, s.Address)
	}
	return described
}
