package gateway

import (
	"sync"

	"golang.org/x/time/rate"

	"github.com/qmesh/qmesh/protocol"
)

// tokenQuotas limits each provisioning token, not each address, so that a whole site behind one NAT can enrol and a
// leaked token harms no other.
type tokenQuotas struct {
	mu      sync.Mutex
	byToken map[string]*tokenQuota
}

type tokenQuota struct {
	links        int
	certificates *rate.Limiter
}

// enter counts an open link until leave is called, which must happen also after an error.
func (q *tokenQuotas) enter(tokenID string) (leave func(), err error) {
	q.mu.Lock()
	defer q.mu.Unlock()
	quota := q.byToken[tokenID]
	if quota == nil {
		q.sweep()
		quota = &tokenQuota{certificates: rate.NewLimiter(protocol.ProvisioningRate, protocol.MaxPendingPerToken)}
		q.byToken[tokenID] = quota
	}
	quota.links++
	if quota.links > protocol.MaxPendingPerToken {
		err = protocol.Errorf(protocol.Busy, "the limit of %d links that provision with one token is reached", protocol.MaxPendingPerToken)
	}
	return func() {
		q.mu.Lock()
		defer q.mu.Unlock()
		quota.links--
	}, err
}

// sweep drops the quotas that are as good as new.
func (q *tokenQuotas) sweep() {
	if q.byToken == nil {
		q.byToken = make(map[string]*tokenQuota)
	}
	for id, quota := range q.byToken {
		if quota.links == 0 && quota.certificates.Tokens() >= protocol.MaxPendingPerToken {
			delete(q.byToken, id)
		}
	}
}

// spend takes one certificate from the quota of a token that has a link open.
func (q *tokenQuotas) spend(tokenID string) error {
	q.mu.Lock()
	defer q.mu.Unlock()
	if !q.byToken[tokenID].certificates.Allow() {
		return protocol.Errorf(protocol.Busy, "the provisioning rate of %d a second for one token is reached", protocol.ProvisioningRate)
	}
	return nil
}
