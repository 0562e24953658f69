package signin

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"time"

	"github.com/qmesh/qmesh/broker/internal/store"
	"github.com/qmesh/qmesh/localapi"
)

// Applicants lists up to limit machines that show a code. Typing the code is the proof that an operator has it from the
// machine, so the list has none, and is not in their order.
func (s *Service) Applicants(ctx context.Context, limit int) (localapi.ApplicantList, error) {
	list := localapi.ApplicantList{Applicants: []localapi.WaitingApplicant{}}
	newest, now := make(map[string]grant), time.Now() // a machine that starts again asks for a second code
	err := store.Visit(ctx, s.Store, grantPrefix, "", func(_ string, g grant) (bool, error) {
		if g.Machine == nil || g.State != grantOpen || now.After(g.EndsAt) {
			return true, nil
		}
		id := g.Machine.admissionID()
		before, seen := newest[id]
		if list.More = !seen && len(newest) == limit; !list.More && g.EndsAt.After(before.EndsAt) {
			newest[id] = g
		}
		return !list.More, nil
	})
	if err != nil {
		return list, err
	}
	for _, g := range slices.SortedFunc(maps.Values(newest), func(a, b grant) int {
		return cmp.Or(b.EndsAt.Compare(a.EndsAt), cmp.Compare(a.Machine.Name, b.Machine.Name))
	}) {
		if a := s.applicant(g, ""); !s.isAdmitted(ctx, g.Machine) {
			list.Applicants = append(list.Applicants, localapi.WaitingApplicant{
				Name: a.Name, Address: a.Address, Platform: a.Platform, Model: a.Model, Version: a.Version, Holder: a.Holder, ExpiresAt: a.ExpiresAt,
			})
		}
	}
	return list, nil
}
