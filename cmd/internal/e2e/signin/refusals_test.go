package signin

import (
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"testing"

	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/protocol"
)

// Cleaned, this path would remove the secret and not just one machine's assignment.
func TestDotsForANameLeadToNoOtherRoute(t *testing.T) {
	t.Parallel()
	const unassign = "/v1/admin/secrets/tls/machines/.."
	h := newHub(t)
	ada := h.operator("ada")
	ada.submit("/data/secrets/tls/unassign", url.Values{"machine": {".."}}).is(http.StatusNotFound)
	ada.api(http.MethodDelete, unassign, "").is(http.StatusNotFound)
	h.Do(http.MethodDelete, unassign, "").Fails(protocol.NotFound)
}

func TestARefusedReloadChangesNothing(t *testing.T) {
	t.Parallel()
	p := newProvider(t, "sso")
	h := newHub(t, p.configure)
	ada, before := p.operator(h, inGroups("staff")), h.Do(http.MethodGet, tokens, "").OK().Body
	next := h.Config
	next.Web.OIDC, next.Roles, next.ProvisionTokens = nil, next.Roles[:1], nil
	for i := range protocol.MaxTokens + 1 {
		next.ProvisionTokens = append(next.ProvisionTokens, fmt.Sprintf("%064d", i))
	}
	meshtest.Equal(t, "it is refused", errors.Is(h.Broker.Reload(t.Context(), next), protocol.TooLarge), true)
	ada.get(machines).is(http.StatusOK)
	meshtest.Equal(t, "the tokens", h.Do(http.MethodGet, tokens, "").OK().Body, before)
}
