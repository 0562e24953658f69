package webhook

import (
	"bytes"
	"context"
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"strconv"
	"syscall"
	"time"

	standardwebhooks "github.com/standard-webhooks/standard-webhooks/libraries/go"

	"github.com/qmesh/qmesh/broker/internal/events"
)

const (
	// answerPatience is the least that the specification recommends.
	answerPatience = 15 * time.Second
	// maxAnswer bounds what is read of an answer's head, and of its body, which is read only so that the connection can be kept.
	maxAnswer = 64 << 10
	// maxRetryAfter bounds the pause that a receiver may ask for.
	maxRetryAfter = time.Hour
)

// newClient follows no redirect: that would turn the POST into a GET, or carry the event to a host that nobody has configured.
func newClient() *http.Client {
	return &http.Client{
		Timeout:       answerPatience,
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
		Transport: &http.Transport{
			Proxy: http.ProxyFromEnvironment, ForceAttemptHTTP2: true, DisableCompression: true,
			DialContext:         (&net.Dialer{Timeout: answerPatience}).DialContext,
			TLSHandshakeTimeout: answerPatience, IdleConnTimeout: time.Minute, MaxResponseHeaderBytes: maxAnswer,
		},
	}
}

// outcome is how one attempt went.
type outcome struct {
	status     int           // 0 without an answer
	failure    string        // empty if the event was taken
	retryAfter time.Duration // if the receiver asks for a pause
}

func (d *Dispatcher) post(ctx context.Context, h Hook, event events.Event) outcome {
	request, err := h.request(ctx, event)
	if err != nil {
		return outcome{failure: "the request cannot be made"}
	}
	request.Header.Set("User-Agent", "qmesh-broker/"+d.Version)
	response, err := d.client.Do(request)
	if err != nil {
		return outcome{failure: describe(err)}
	}
	defer response.Body.Close()
	_, _ = io.CopyN(io.Discard, response.Body, maxAnswer) // the status has said all
	result := outcome{status: response.StatusCode}
	if result.status/100 == 2 {
		return result
	}
	result.failure, result.retryAfter = fmt.Sprintf("the receiver answered %d", result.status), retryAfter(response.Header.Get("Retry-After"))
	if result.status/100 == 3 {
		result.failure += ", and redirects are not followed"
	}
	return result
}

func (h Hook) request(ctx context.Context, event events.Event) (*http.Request, error) {
	body, err := json.Marshal(event)
	if err != nil {
		return nil, err
	}
	id, now := "msg_"+event.ID, time.Now()
	signature, err := h.signer.Sign(id, now, body)
	if err != nil {
		return nil, err
	}
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, h.url.String(), bytes.NewReader(body))
	if err != nil {
		return nil, err
	}
	request.Header.Set("Content-Type", "application/json")
	request.Header.Set(standardwebhooks.HeaderWebhookID, id)
	request.Header.Set(standardwebhooks.HeaderWebhookTimestamp, strconv.FormatInt(now.Unix(), 10))
	request.Header.Set(standardwebhooks.HeaderWebhookSignature, signature)
	return request, nil
}

func retryAfter(header string) time.Duration {
	if seconds, err := strconv.ParseUint(header, 10, 32); err == nil {
		return min(time.Duration(seconds)*time.Second, maxRetryAfter)
	}
	if at, err := http.ParseTime(header); err == nil {
		return min(max(time.Until(at), 0), maxRetryAfter)
	}
	return 0
}

// describe says why there was no answer in words of its own, since net/http's errors quote the URL, and what the receiver sent.
func describe(err error) string {
	if _, is := errors.AsType[*net.DNSError](err); is {
		return "the receiver's name does not resolve"
	}
	if _, is := errors.AsType[*tls.CertificateVerificationError](err); is {
		return "the receiver's certificate is not trusted, has expired, or is for another name"
	}
	if failure, is := errors.AsType[net.Error](err); is && failure.Timeout() {
		return fmt.Sprintf("the receiver did not answer within %v", answerPatience)
	}
	if errno, is := errors.AsType[syscall.Errno](err); is {
		return "the receiver cannot be reached: " + errno.Error()
	}
	return "the receiver hung up, or does not speak the protocol of the URL"
}
