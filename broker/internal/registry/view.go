package registry

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/qmesh/qmesh/broker/internal/policy"
	"github.com/qmesh/qmesh/broker/internal/store"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/pki"
)

// view is the registry's records with their indexes.
type view struct {
	head   int64
	coming written // by this broker, and soon back from the watch

	machines      map[string]*Machine
	listed        []*Machine // all but the removed, by name and then ID
	loading       bool       // listed is sorted afterwards, since inserting each would take quadratic time
	byFingerprint map[pki.Fingerprint]*Machine
	byKey         map[string]*Machine            // by firstKey
	byNextName    map[string]*Machine            // those that are being renamed
	revokedFrom   map[string]string              // by token ID, the name of a revoked machine that it let in
	byType        map[string]map[string]int      // how many devices those of the fleet have, by type and ID
	bySite        map[string]map[string]*Machine // those of the fleet, by site and ID
	labels        map[string]protocol.Labels     // by machine ID
	waiting       map[string]int                 // by token ID

	tokens     map[string]*Token // by ID
	tokenNames map[string]*Token // by server name
	authTokens map[string]authToken

	definitions []policy.Role
	roles       *policy.Roles
}

func newView() view {
	roles, _ := policy.NewRoles(nil) // nothing to find fault with
	return view{
		machines:      make(map[string]*Machine),
		byFingerprint: make(map[pki.Fingerprint]*Machine),
		byKey:         make(map[string]*Machine),
		byNextName:    make(map[string]*Machine),
		revokedFrom:   make(map[string]string),
		byType:        make(map[string]map[string]int),
		bySite:        make(map[string]map[string]*Machine),
		labels:        make(map[string]protocol.Labels),
		waiting:       make(map[string]int),
		tokens:        make(map[string]*Token),
		tokenNames:    make(map[string]*Token),
		authTokens:    make(map[string]authToken),
		roles:         roles,
	}
}

// apply returns the IDs of the machines that changed, and whether the roles did.
func (v *view) apply(update store.Update) (machines []string, roles bool, err error) {
	if update.Snapshot {
		machines, roles = slices.Collect(maps.Keys(v.machines)), true
		*v = newView()
		v.loading = true
		defer func() {
			slices.SortFunc(v.listed, func(a, b *Machine) int { return a.compare(b.Name, b.ID) })
			v.loading = false
		}()
	}
	for _, entry := range update.Entries {
		folder, id := entry.Key[:strings.LastIndexByte(entry.Key, '/')+1], entry.Key[strings.LastIndexByte(entry.Key, '/')+1:]
		switch {
		case entry.Key == headKey:
			v.head = entry.Revision
		case entry.Key == rolesKey:
			roles, err = true, v.setRoles(entry.Value)
		case folder == machinePrefix:
			machines, err = append(machines, id), v.setMachine(id, entry.Value)
		case folder == labelsPrefix:
			machines, err = append(machines, id), v.setLabels(id, entry.Value)
		case folder == tokenPrefix, folder == termsPrefix:
			err = v.setToken(id, entry.Value)
		case folder == authTokenPrefix && entry.Value == nil:
			delete(v.authTokens, id)
		case folder == authTokenPrefix:
			v.authTokens[id], err = protocol.Unmarshal[authToken](entry.Value)
		}
		if err != nil {
			return nil, false, fmt.Errorf("the record %s is damaged; restore the store from a backup: %w", entry.Key, err)
		}
	}
	return machines, roles, nil
}

func (v *view) setToken(id string, value []byte) error {
	if old := v.tokens[id]; old != nil {
		delete(v.tokens, id)
		delete(v.tokenNames, old.Key.ServerName)
	}
	if value == nil {
		return nil
	}
	token, err := protocol.Unmarshal[Token](value)
	if err == nil {
		v.tokens[id], v.tokenNames[token.Key.ServerName] = &token, &token
	}
	return err
}

func (v *view) setMachine(id string, value []byte) (err error) {
	var old, m Machine
	if known := v.machines[id]; known != nil {
		v.unindex(known)
		old = *known
	}
	if value != nil {
		if m, err = v.coming.decode(value, old.Devices); err != nil {
			return err
		}
	}
	_, went, came := protocol.DiffDevices(old.Devices, m.Devices)
	if value != nil {
		m.deviceSum = old.deviceSum.After(went, came)
		v.index(&m)
	}
	if !old.Belongs() || !m.Belongs() {
		went, came = old.offered(), m.offered()
	}
	v.countTypes(id, came, 1)
	v.countTypes(id, m.remembered(), 1)
	v.countTypes(id, went, -1)
	v.countTypes(id, old.remembered(), -1)
	return nil
}

func (m *Machine) offered() []protocol.Device {
	if !m.Belongs() {
		return nil
	}
	return m.Devices
}

func (v *view) countTypes(id string, devices []protocol.Device, step int) {
	for _, device := range devices {
		counts := v.byType[device.Type]
		if counts == nil {
			counts = make(map[string]int)
			v.byType[device.Type] = counts
		}
		if counts[id] += step; counts[id] == 0 {
			delete(counts, id)
		}
		if len(counts) == 0 {
			delete(v.byType, device.Type)
		}
	}
}

func firstKey(name, keyHash string) string { return name + "/" + keyHash }

func (m *Machine) compare(name, id string) int {
	return cmp.Or(strings.Compare(m.Name, name), strings.Compare(m.ID, id))
}

func (v *view) position(name, id string) int {
	at, _ := slices.BinarySearchFunc(v.listed, name, func(m *Machine, name string) int { return m.compare(name, id) })
	return at
}

func (v *view) index(m *Machine) {
	m.Labels, v.machines[m.ID] = v.labels[m.ID], m
	if m.KeyHash != "" {
		v.byKey[firstKey(m.Name, m.KeyHash)] = m
	}
	if m.Removed {
		return
	}
	if v.loading {
		v.listed = append(v.listed, m)
	} else {
		v.listed = slices.Insert(v.listed, v.position(m.Name, m.ID), m)
	}
	if m.NextName != "" {
		v.byNextName[m.NextName] = m
	}
	if m.Revoked && m.WasLetIn {
		v.revokedFrom[m.TokenID] = m.Name
	}
	v.byFingerprint[m.Fingerprint] = m
	if m.Previous != (pki.Fingerprint{}) {
		v.byFingerprint[m.Previous] = m
	}
	if m.waits() {
		v.waiting[m.TokenID]++
	}
	if site := m.Labels.Site(); site != "" && m.Belongs() {
		if v.bySite[site] == nil {
			v.bySite[site] = make(map[string]*Machine)
		}
		v.bySite[site][m.ID] = m
	}
}

func (v *view) unindex(m *Machine) {
	delete(v.machines, m.ID)
	delete(v.byKey, firstKey(m.Name, m.KeyHash))
	if m.Removed {
		return
	}
	at := v.position(m.Name, m.ID)
	v.listed = slices.Delete(v.listed, at, at+1)
	if v.byNextName[m.NextName] == m {
		delete(v.byNextName, m.NextName)
	}
	delete(v.byFingerprint, m.Fingerprint)
	delete(v.byFingerprint, m.Previous)
	site := m.Labels.Site()
	if delete(v.bySite[site], m.ID); len(v.bySite[site]) == 0 {
		delete(v.bySite, site)
	}
	if m.waits() {
		v.waiting[m.TokenID]--
		if v.waiting[m.TokenID] == 0 {
			delete(v.waiting, m.TokenID)
		}
	}
}

// named returns the listed machines of a name.
func (v *view) named(name string) []*Machine {
	return v.listed[v.position(name, ""):v.position(name+"\x00", "")]
}
