package apps

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"unicode/utf8"

	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/http1"
)

const (
	// connectOnly is the health check that sends nothing.
	connectOnly = "tcp"
	// maxHealthBody is how much of an answer is read, only so that the app sees an orderly end.
	maxHealthBody = 64 << 10
)

// CheckHealthSetting returns an error unless a handler at this address can have that check. The address is the zero
// value for a handler that pulls.
func CheckHealthSetting(address Address, health string) error {
	var err error
	switch {
	case address.Scheme == "":
		err = errors.New("a handler with no url has nothing to check")
	case health == connectOnly:
	case !strings.HasPrefix(health, "/"):
		err = errors.New("it is neither tcp nor a path that starts with /")
	case address.Scheme == "tcp":
		err = errors.New("a tcp:// handler speaks no HTTP, so its check can only be tcp")
	case len(health) > maxURLLength:
		err = fmt.Errorf("it is longer than %d bytes", maxURLLength)
	case strings.Contains(health, "#") || !utf8.ValidString(health):
		err = errors.New("it has a fragment, or is not UTF-8")
	default:
		err = (&http1.Request{Method: http.MethodGet, Target: health}).Check()
	}
	if err != nil {
		return protocol.Errorf(protocol.InvalidRequest, "the handler's health is not usable: %v", err).
			WithHint("beside a url, write a path to GET, such as /healthz, or tcp to connect")
	}
	return nil
}

// TryHealth runs a health check on a connection of its own, which is made as a call's is. A path stands in place of the
// handler's prefix, and passes with a status below 400.
func (e *Endpoint) TryHealth(ctx context.Context, health string) error {
	if health == connectOnly {
		return e.Probe(ctx)
	}
	c, err := e.dial(ctx)
	if err != nil {
		return reason(err)
	}
	hangUp := func() { _ = c.raw.Close() }
	header := http1.Header(nil).Add("User-Agent", "qmesh-health").Add("Connection", "close")
	trip := &http1.Trip{
		Conn: c.http, Request: &http1.Request{Method: http.MethodGet, Target: health, Header: header}, Host: e.address.Host, Cut: hangUp, Done: hangUp,
	}
	resp, _, err := trip.Run(ctx)
	if err != nil {
		return fmt.Errorf("it gave no HTTP answer: %w", reason(err))
	}
	defer resp.Close()
	_, _ = resp.ReadAll(maxHealthBody) // the status decides
	if resp.Status >= http.StatusBadRequest {
		return fmt.Errorf("it answered with the status %d", resp.Status)
	}
	return nil
}
