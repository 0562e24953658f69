package oauth

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/qmesh/qmesh/protocol"
)

const (
	patience = 30 * time.Second
	// slowDownStep is what RFC 8628 has a client add to its interval. maxInterval keeps that from growing for ever.
	slowDownStep = 5 * time.Second
	maxInterval  = 30 * time.Second
)

// Client talks to one broker. It follows no redirect.
type Client struct {
	URL       string // with no final slash
	Transport http.RoundTripper
}

// IsRefusal reports whether the broker said no, which asking again will not change.
func IsRefusal(err error) bool {
	_, refused := errors.AsType[*Error](err)
	return refused && !errors.Is(err, Unavailable)
}

// Post sends a form, and returns the answer or an *Error.
func Post[T any](ctx context.Context, c Client, path string, form url.Values) (answer T, err error) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	form.Set("client_id", ClientID)
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, c.URL+path, strings.NewReader(form.Encode()))
	if err != nil {
		return answer, err
	}
	req.Header.Set("Content-Type", "application/x-www-form-urlencoded")
	resp, err := c.Transport.RoundTrip(req)
	if err != nil {
		return answer, err
	}
	defer resp.Body.Close()
	body, err := io.ReadAll(io.LimitReader(resp.Body, protocol.MaxJSONSize))
	if err != nil {
		return answer, err
	}
	if resp.StatusCode == http.StatusOK && json.Unmarshal(body, &answer) == nil {
		return answer, nil
	}
	if refusal := new(Error); json.Unmarshal(body, refusal) == nil && refusal.Code != "" {
		return answer, refusal
	}
	return answer, fmt.Errorf("%s gave an answer (%s) that is not a broker's", c.URL, resp.Status)
}

// Await polls until a grant is decided or over. It outlasts a broker that is away, and tells trouble of that.
func (c Client) Await(ctx context.Context, device Device, trouble func(error)) (Token, error) {
	interval, end := time.Duration(max(device.Interval, 1))*time.Second, time.Now().Add(time.Duration(device.ExpiresIn)*time.Second)
	for {
		select {
		case <-time.After(min(interval, maxInterval)):
		case <-ctx.Done():
			return Token{}, context.Cause(ctx)
		}
		token, err := Post[Token](ctx, c, PathToken, url.Values{"grant_type": {GrantDevice}, "device_code": {device.DeviceCode}})
		switch {
		case errors.Is(err, SlowDown):
			interval += slowDownStep
		case errors.Is(err, Pending):
			trouble(nil)
		case err == nil || IsRefusal(err):
			return token, err
		default:
			trouble(err)
		}
		if time.Now().After(end) {
			return Token{}, Expired.With("the code has expired")
		}
	}
}
