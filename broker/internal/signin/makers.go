package signin

import (
	"cmp"
	"context"
	"strings"
	"time"

	"github.com/qmesh/qmesh/broker/internal/audit"
	"github.com/qmesh/qmesh/broker/internal/registry"
	"github.com/qmesh/qmesh/broker/internal/store"
	"github.com/qmesh/qmesh/localapi"
)

// An audit event is looked for among so many, within so long of the record that it was written with.
const (
	makerEvents = 1000
	makerWindow = 10 * time.Second
)

// EndMadeBy ends the unused invites, auth tokens and approvals of codes of a maker who is shut out.
func (s *Service) EndMadeBy(ctx context.Context, actor registry.Actor, makerID string) (registry.Ended, error) {
	ctx = context.WithoutCancel(ctx) // whoever hangs up must not leave it half done
	ended, err := s.Registry.EndMadeBy(ctx, actor, makerID)
	if err != nil {
		return ended, err
	}
	return ended, store.Visit(ctx, s.Store, admissionPrefix, "", func(id string, seen admission) (bool, error) {
		if seen.Terms.By.ID != makerID {
			return true, nil
		}
		_, err := change(ctx, s, admissionPrefix+id, func(e *edit[admission]) error {
			terms := e.record.Terms
			e.remove, e.keep = true, terms.By.ID != makerID || terms.Used || !e.record.live()
			e.audit(actor.Subject, MsgDenyCode, "the approval of %s ends with its maker, %s", terms.Name, terms.By.Name)
			return nil
		})
		return true, err
	})
}

// removeMaker ends what a maker has made before its record goes, since an order that is cut short can be repeated only
// until then, and again afterwards, since it may have made more meanwhile.
func (s *Service) removeMaker(ctx context.Context, actor registry.Actor, makerID string, remove func() error) error {
	_, err := s.EndMadeBy(ctx, actor, makerID)
	if err == nil {
		err = remove()
	}
	if err == nil {
		_, err = s.EndMadeBy(ctx, actor, makerID)
	}
	return err
}

// Estate is what outlives an operator, since others may rely on it.
type Estate struct {
	Tokens []*registry.Token
	Keys   []localapi.APIKey
}

// EstateOf returns the tokens and API keys that an operator has made, and those that these keys have made in turn.
func (s *Service) EstateOf(ctx context.Context, operator localapi.Operator) (estate Estate, err error) {
	own := s.principal(user{ID: operator.ID, Name: operator.Name, Email: operator.Email}).Subject
	byMaker := make(map[string][]localapi.APIKey)
	err = store.Visit(ctx, s.Store, apiKeyPrefix, "", func(id string, key apiKey) (_ bool, err error) {
		if key.MakerID == "" {
			key.MakerID, err = s.auditedMaker(ctx, key.CreatedAt, MsgCreateAPIKey, key.Name+",")
		}
		if key.CreatedBy == own.Name {
			key.MakerID = cmp.Or(key.MakerID, own.ID)
		}
		byMaker[key.MakerID] = append(byMaker[key.MakerID], key.describe(id))
		return true, err
	})
	if err != nil {
		return estate, err
	}
	makers := map[string]bool{own.ID: true}
	estate.Keys = append([]localapi.APIKey{}, byMaker[own.ID]...)
	for i := 0; i < len(estate.Keys); i++ { // each key has one maker, so none comes twice
		id := estate.Keys[i].ID
		makers[id], estate.Keys = true, append(estate.Keys, byMaker[id]...)
	}
	for _, token := range s.Registry.Tokens() {
		maker := token.Maker()
		if maker.Name == "" && !token.Configured {
			if maker.ID, err = s.auditedMaker(ctx, token.CreatedAt, registry.MsgCreateToken, "provisioning token "+token.ID); err != nil {
				return estate, err
			}
		}
		if makers[maker.ID] && token.UsedBy == "" && !token.Expired(time.Now()) && token.Ended(time.Now()) == "" {
			estate.Tokens = append(estate.Tokens, token)
		}
	}
	return estate, nil
}

// auditedMaker finds the maker's ID for a record from a release that did not note it, while the audit log has that.
func (s *Service) auditedMaker(ctx context.Context, at time.Time, action, detail string) (string, error) {
	events, err := s.Audit.List(ctx, audit.Filter{Since: at.Add(-makerWindow), Until: at.Add(makerWindow)}, makerEvents)
	for _, event := range events {
		if event.Action == action && event.Outcome == audit.OK && strings.HasPrefix(event.Detail, detail) {
			return event.Actor.ID, nil
		}
	}
	return "", err
}
