package localapi

import (
	"context"
	"fmt"
	"net/http"
	"net/url"
	"strconv"
	"time"
)

// Secret is a version of one. As JSON, it answers a put and is the data of a "secret.ready" event.
type Secret struct {
	Name string `json:"name"`
	// Version is 0 while the secret is this machine's, but its key is not yet wrapped for it.
	Version uint64 `json:"version"`
	Value   []byte `json:"-"`
}

// PutSecret stores the next version, and returns its number. With escrow, the broker can read it, and so assign it
// while no holder is online.
func (c *Client) PutSecret(ctx context.Context, name string, value []byte, escrow bool) (version uint64, err error) {
	secret, err := askJSON[Secret](ctx, c, http.MethodPut, fmt.Sprintf("/v1/secrets/%s?escrow=%t", url.PathEscape(name), escrow), value)
	return secret.Version, err
}

// Secret returns the latest version that this machine has. If that is not above after, it first waits so long for one.
func (c *Client) Secret(ctx context.Context, name string, after uint64, wait time.Duration) (Secret, error) {
	secret := Secret{Name: name}
	resp, err := c.ask(ctx, http.MethodGet, fmt.Sprintf("/v1/secrets/%s?after=%d&wait=%s", url.PathEscape(name), after, url.QueryEscape(wait.String())), nil)
	if err == nil && resp.Status == http.StatusOK {
		secret.Value = resp.Body
		secret.Version, err = strconv.ParseUint(resp.Header.Get(HeaderVersion), 10, 64)
	}
	return secret, err
}
