package meshtest

import (
	"crypto/rand"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	standardwebhooks "github.com/standard-webhooks/standard-webhooks/libraries/go"

	"github.com/qmesh/qmesh/broker"
)

// Receiver takes webhooks, and fails the test on one that the specification's own library does not verify.
type Receiver struct {
	URL, Secret string
	// Status is what it answers. It starts as 204.
	Status atomic.Int32

	t        testing.TB
	mu       sync.Mutex
	attempts []Hook
}

// Hook is one request to a Receiver.
type Hook struct {
	ID        string    `json:"-"`
	Taken     bool      `json:"-"`
	Type      string    `json:"type"`
	Timestamp time.Time `json:"timestamp"`
	Text      string    `json:"text"`
	Data      struct {
		Machine    string    `json:"machine"`
		MachineID  string    `json:"machine_id"`
		Site       string    `json:"site"`
		LastSeen   time.Time `json:"last_seen"`
		ExpiresAt  time.Time `json:"expires_at"`
		Device     string    `json:"device"`
		DeviceType string    `json:"device_type"`
		Secret     string    `json:"secret"`
		Version    uint64    `json:"version"`
	} `json:"data"`
}

// NewReceiver serves one until the test ends. Make it before its broker, so that it outlives that.
func NewReceiver(t testing.TB) *Receiver {
	t.Helper()
	r := &Receiver{t: t, Secret: "whsec_" + base64.StdEncoding.EncodeToString([]byte(rand.Text()))}
	r.Status.Store(http.StatusNoContent)
	verifier, err := standardwebhooks.NewWebhook(r.Secret)
	Must(t, err)
	r.URL = App(t, func(w http.ResponseWriter, request *http.Request) {
		body, err := io.ReadAll(request.Body)
		if err != nil { // its broker was killed
			return
		}
		status := int(r.Status.Load())
		hook := Hook{ID: request.Header.Get("Webhook-Id"), Taken: status/100 == 2}
		if err := verifier.Verify(body, request.Header); err != nil {
			t.Errorf("the signature of %s: %v", body, err)
		}
		if err := json.Unmarshal(body, &hook); err != nil || hook.Timestamp.IsZero() || hook.Text == "" || strings.Contains(hook.Text, "\n") {
			t.Errorf("the body %s is malformed: %v", body, err)
		}
		r.mu.Lock()
		r.attempts = append(r.attempts, hook)
		r.mu.Unlock()
		w.WriteHeader(status)
	}) + "/hooks/" + rand.Text()
	return r
}

// For adds the receiver to a broker's config, for these types of events or else for all.
func (r *Receiver) For(types ...string) func(*broker.Config) {
	return func(c *broker.Config) {
		c.Webhooks = append(c.Webhooks, broker.Webhook{URL: r.URL, Secret: r.Secret, Events: types})
	}
}

// YAML is For as a line of a config file.
func (r *Receiver) YAML(types ...string) string {
	return fmt.Sprintf("webhooks: [{url: %q, secret: %q, events: [%s]}]\n", r.URL, r.Secret, strings.Join(types, ", "))
}

// Attempts returns every request so far.
func (r *Receiver) Attempts() []Hook {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.Clone(r.attempts)
}

// Taken returns "TYPE MACHINE" for each request that it has answered with success.
func (r *Receiver) Taken() (taken []string) {
	for _, hook := range r.Attempts() {
		if hook.Taken {
			taken = append(taken, hook.Type+" "+hook.Data.Machine)
		}
	}
	return taken
}

// Await returns the first request of a type about a machine that it has taken.
func (r *Receiver) Await(kind, machine string) (found Hook) {
	r.t.Helper()
	Until(r.t, kind+" comes for "+machine, func() bool {
		return slices.ContainsFunc(r.Attempts(), func(hook Hook) bool {
			found = hook
			return hook.Taken && hook.Type == kind && hook.Data.Machine == machine
		})
	})
	return found
}
