package oauth_test

import (
	"errors"
	"io"
	"net/http"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/qmesh/qmesh/protocol/oauth"
)

// answers repeats its last. An empty one is a network fault.
type answers []string

func (a *answers) RoundTrip(*http.Request) (*http.Response, error) {
	body, status := (*a)[0], http.StatusBadRequest
	if len(*a) > 1 {
		*a = (*a)[1:]
	}
	if body == "" {
		return nil, io.ErrUnexpectedEOF
	} else if strings.Contains(body, "access_token") {
		status = http.StatusOK
	}
	return &http.Response{StatusCode: status, Body: io.NopCloser(strings.NewReader(body))}, nil
}

func TestAwaitEndsInATokenOrAClearStop(t *testing.T) {
	t.Parallel()
	const token = `{"access_token":"a"}`
	refusal := func(code oauth.Code) string { return `{"error":"` + string(code) + `"}` }
	for name, c := range map[string]struct {
		answers answers
		want    error
		seconds int
	}{
		"approved":          {answers{refusal(oauth.Pending), token}, nil, 4},
		"slowed down":       {answers{refusal(oauth.SlowDown), token}, nil, 9},
		"through an outage": {answers{"", "<h1>Bad gateway</h1>", refusal(oauth.Unavailable), token}, nil, 8},
		"denied":            {answers{refusal(oauth.Denied), token}, oauth.Denied, 2},
		"slowed for ever":   {answers{refusal(oauth.SlowDown)}, oauth.Expired, 627},
		"away for ever":     {answers{""}, oauth.Expired, 602},
	} {
		synctest.Test(t, func(t *testing.T) {
			start, client := time.Now(), oauth.Client{URL: "https://hub.invalid", Transport: &c.answers}
			_, err := client.Await(t.Context(), oauth.Device{Interval: 2, ExpiresIn: 600}, func(error) {})
			if took := time.Since(start); !errors.Is(err, c.want) || oauth.Seconds(took) != c.seconds {
				t.Errorf("%s: got %v after %v", name, err, took)
			}
		})
	}
}
