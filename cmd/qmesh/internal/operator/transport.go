package operator

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"net"
	"net/http"
	"net/http/httptrace"
	"net/url"
	"sync/atomic"
	"time"

	"github.com/qmesh/qmesh/cmd/internal/version"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/oauth"
	"github.com/qmesh/qmesh/protocol/pki"
)

const (
	retries    = 3
	firstRetry = time.Second
	patience   = 10 * time.Second
)

// Retry repeats try after a fault of the network for which safe holds. It never repeats a refusal.
func Retry[T any](ctx context.Context, safe func(error) bool, try func() (T, error)) (T, error) {
	for attempt := 0; ; attempt++ {
		result, err := try()
		if err == nil || isVerdict(err) || attempt == retries || !safe(err) {
			return result, err
		}
		select {
		case <-time.After(firstRetry << attempt):
		case <-ctx.Done():
			return result, err
		}
	}
}

// isVerdict reports whether the broker or this side has said no.
func isVerdict(err error) bool {
	_, refused := errors.AsType[*oauth.Error](err)
	_, judged := errors.AsType[*protocol.Error](err)
	return refused || judged
}

// verify takes a certificate for the host from a CA of the system, or a broker's own from the pinned root.
func (l *Login) verify(state tls.ConnectionState) error {
	chain := state.PeerCertificates
	root, notOwn := pki.ShownRoot(chain, time.Now())
	if notOwn == nil && pki.Pin(root) == l.Pin {
		return nil
	}
	address, _ := url.Parse(l.URL) // ParseURL has made it
	options := x509.VerifyOptions{DNSName: address.Hostname(), Intermediates: x509.NewCertPool()}
	for _, cert := range chain[1:] {
		options.Intermediates.AddCert(cert)
	}
	switch _, err := chain[0].Verify(options); {
	case err == nil:
		return nil
	case notOwn == nil:
		return protocol.Errorf(protocol.NotAllowed, "%s shows a broker's own certificate, with the pin %s, which is not trusted here", l.URL, pki.Pin(root)).
			WithHint("if a join link of your mesh ends in that very pin, log in with: --ca-pin %s", pki.Pin(root))
	default:
		return protocol.Errorf(protocol.NotAllowed, "the certificate of %s is not trusted: %v", l.URL, err).WithHint("name its CA's file in SSL_CERT_FILE")
	}
}

// https sends each request on a connection of its own, so that net/http repeats none unasked.
type https struct{ *http.Transport }

func (h https) RoundTrip(req *http.Request) (*http.Response, error) {
	req.Header.Set("User-Agent", "qmesh/"+version.String())
	return h.Transport.RoundTrip(req)
}

// Client returns one for the broker's sign-in endpoints.
func (l *Login) Client() oauth.Client {
	return oauth.Client{URL: l.URL, Transport: https{&http.Transport{
		Proxy: http.ProxyFromEnvironment, DialContext: (&net.Dialer{Timeout: patience}).DialContext, TLSHandshakeTimeout: patience, DisableKeepAlives: true,
		TLSClientConfig: &tls.Config{InsecureSkipVerify: true, VerifyConnection: l.verify}, //nolint:gosec // verify takes its place
	}}}
}

// RoundTrip sends a request of the admin API to the broker, with a JWT that it renews as needed.
func (l *Login) RoundTrip(req *http.Request) (*http.Response, error) {
	token, err := l.token(req.Context(), "")
	if err != nil {
		return nil, err
	}
	resp, err := l.send(req, token)
	if err != nil || resp.StatusCode != http.StatusUnauthorized {
		return resp, err
	}
	_ = resp.Body.Close()
	if token, err = l.token(req.Context(), token); err != nil { // its signing key may be gone
		return nil, err
	}
	return l.send(req, token)
}

// send repeats a change only if no handshake was completed, and so no byte of it was sent.
func (l *Login) send(req *http.Request, token string) (*http.Response, error) {
	target, err := url.Parse(l.URL + req.URL.RequestURI())
	if err != nil {
		return nil, err
	}
	var connected atomic.Bool
	ctx := httptrace.WithClientTrace(req.Context(), &httptrace.ClientTrace{GotConn: func(httptrace.GotConnInfo) { connected.Store(true) }})
	safe := func(error) bool { return req.Method == http.MethodGet || !connected.Load() }
	resp, err := Retry(req.Context(), safe, func() (_ *http.Response, err error) {
		out := req.Clone(ctx)
		out.URL, out.Host = target, ""
		if out.Header.Set("Authorization", "Bearer "+token); req.GetBody != nil {
			if out.Body, err = req.GetBody(); err != nil {
				return nil, err
			}
		}
		return l.Client().Transport.RoundTrip(out)
	})
	if err != nil && !safe(err) {
		return nil, protocol.Errorf(protocol.OutcomeUnknown, "the connection to %s broke: %v", l.URL, err).WithHint("the change may have been made; check before you repeat it")
	}
	if err != nil {
		return nil, l.Explain(err)
	}
	return resp, nil
}

// Explain gives a fault of the network a hint, and leaves any other error as it is.
func (l *Login) Explain(err error) error {
	if isVerdict(err) {
		return err
	}
	return protocol.Errorf(protocol.BrokerUnreachable, "cannot reach %s: %v", l.URL, err).
		WithHint("check that the broker runs, and that the URL has its TCP port, which is %s by default", protocol.DefaultPort)
}
