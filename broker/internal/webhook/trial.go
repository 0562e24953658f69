package webhook

import (
	"context"
	"sync"
	"time"

	"github.com/qmesh/qmesh/broker/internal/events"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol/pki"
)

// trialType is no part of the stream: it is neither stored nor tried again.
const trialType events.Type = "webhook.test"

// Try posts a test event to every receiver, whichever events it takes, and waits for the answers.
func (d *Dispatcher) Try(ctx context.Context) []localapi.WebhookTrial {
	event := events.Event{ID: pki.NewID(12), Type: trialType, Time: time.Now().UTC().Truncate(time.Millisecond), Text: "This is a test from the qmesh broker"}
	hooks := *d.hooks.Load()
	trials := make([]localapi.WebhookTrial, len(hooks))
	var posts sync.WaitGroup
	for i, hook := range hooks {
		posts.Go(func() {
			result := d.post(ctx, hook, event)
			trials[i] = localapi.WebhookTrial{
				Number: hook.number, Host: hook.url.Host, Delivered: result.failure == "", Status: result.status, Error: result.failure,
			}
		})
	}
	posts.Wait()
	return trials
}
