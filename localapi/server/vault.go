package server

import (
	"cmp"
	"context"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"time"

	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/http1"
)

// Logs are this machine's copies.
type Logs interface {
	Append(app App, log string, change localapi.Change) (hash string, err error)
	Read(ctx context.Context, app App, log string, query localapi.LogQuery) (localapi.ChangeList, error)
	Heads(ctx context.Context, app App, log, doc string) ([]string, error)
	List(app App) ([]localapi.Log, error)
	// Forget deletes the copy, with its unsent changes.
	Forget(app App, log string) error
}

// Secrets are those of this machine.
type Secrets interface {
	Put(ctx context.Context, app App, name string, value []byte, escrow bool) (localapi.Secret, error)
	Secret(ctx context.Context, app App, name string, after uint64, wait time.Duration) (localapi.Secret, error)
}

func (x *exchange) respondUnless(err error, resp *http1.Response) error {
	if err != nil {
		return err
	}
	return x.respond(resp)
}

func number(query url.Values, name string) (uint64, error) {
	n, err := strconv.ParseUint(cmp.Or(query.Get(name), "0"), 10, 63)
	if err != nil {
		return 0, protocol.Errorf(protocol.InvalidRequest, "%q must be a whole number", name)
	}
	return n, nil
}

func (s *Server) appendChange(x *exchange) error {
	query, malformed := x.query()
	payload, err := x.body(protocol.MaxPayload)
	if err := cmp.Or(malformed, err); err != nil {
		return err
	}
	change := localapi.Change{Doc: query.Get("doc"), Kind: cmp.Or(localapi.Kind(query.Get("kind")), localapi.KindChange), Payload: payload}
	if query.Has("deps") {
		change.Deps = append([]string{}, strings.Fields(strings.ReplaceAll(strings.Join(query["deps"], " "), ",", " "))...)
	}
	hash, err := s.backend.Logs.Append(x.app, x.params[0], change)
	return x.respondUnless(err, jsonResponse(http.StatusAccepted, localapi.Appended{Hash: hash}))
}

func (s *Server) readChanges(x *exchange) error {
	query, malformed := x.query()
	wait, badWait := x.wait(0)
	limit, badLimit := number(query, "limit")
	if err := cmp.Or(malformed, badWait, badLimit); err != nil {
		return err
	}
	wanted := localapi.LogQuery{After: query.Get("after"), Doc: query.Get("doc"), Limit: int(limit), Wait: wait}
	x.waits.Store(wait > 0)
	page, err := s.backend.Logs.Read(x.watch(), x.app, x.params[0], wanted)
	return x.respondUnless(err, jsonResponse(http.StatusOK, page))
}

func (s *Server) heads(x *exchange) error {
	query, err := x.query()
	if err != nil {
		return err
	}
	heads, err := s.backend.Logs.Heads(x.watch(), x.app, x.params[0], query.Get("doc"))
	return x.respondUnless(err, jsonResponse(http.StatusOK, localapi.Heads{Heads: heads}))
}

func (s *Server) listLogs(x *exchange) error {
	logs, err := s.backend.Logs.List(x.app)
	return x.respondUnless(err, jsonResponse(http.StatusOK, localapi.LogList{Logs: logs}))
}

func (s *Server) forgetLog(x *exchange) error {
	return x.noContent(s.backend.Logs.Forget(x.app, x.params[0]))
}

func (s *Server) putSecret(x *exchange) error {
	query, malformed := x.query()
	value, err := x.body(protocol.MaxPayload)
	if err := cmp.Or(malformed, err); err != nil {
		return err
	}
	escrow, err := strconv.ParseBool(strings.ToLower(query.Get("escrow")))
	if err != nil && query.Has("escrow") {
		return protocol.Errorf(protocol.InvalidRequest, `"escrow" must be true or false`)
	}
	secret, err := s.backend.Secrets.Put(x.watch(), x.app, x.params[0], value, escrow)
	return x.respondUnless(err, jsonResponse(http.StatusOK, secret))
}

func (s *Server) getSecret(x *exchange) error {
	query, malformed := x.query()
	wait, badWait := x.wait(0)
	after, badAfter := number(query, "after")
	if err := cmp.Or(malformed, badWait, badAfter); err != nil {
		return err
	}
	x.waits.Store(wait > 0)
	secret, err := s.backend.Secrets.Secret(x.watch(), x.app, x.params[0], after, wait)
	if secret.Version == 0 {
		return x.respondUnless(err, jsonResponse(http.StatusAccepted, secret))
	}
	header := http1.Header(nil).Add("Content-Type", "application/octet-stream").Add("Cache-Control", "no-store").
		Add(localapi.HeaderVersion, strconv.FormatUint(secret.Version, 10))
	return x.respondUnless(err, &http1.Response{Status: http.StatusOK, Header: header, Content: http1.Content{Data: secret.Value}})
}
