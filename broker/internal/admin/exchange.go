package admin

import (
	"context"
	"io"
	"net/http"
	"net/url"
	"strconv"
	"strings"

	"github.com/qmesh/qmesh/localapi/server"
	"github.com/qmesh/qmesh/protocol"
)

// maxPage is the most entries in one page of a list, and the default.
const maxPage = 1000

// exchange is one HTTP request with its caller.
type exchange struct {
	http.ResponseWriter
	request *http.Request
	caller  Caller
	started bool
	err     error
}

func (x *exchange) WriteHeader(status int) {
	x.started = true
	x.ResponseWriter.WriteHeader(status)
}

func (x *exchange) context() context.Context { return x.request.Context() }

func (x *exchange) query(name string) string { return x.request.URL.Query().Get(name) }

// selector reads the query's "where", if it has one. A query that does not parse could have lost that.
func (x *exchange) selector() (protocol.Selector, error) {
	query, err := url.ParseQuery(x.request.URL.RawQuery)
	if err != nil {
		return "", protocol.Errorf(protocol.InvalidRequest, "the query is malformed: %v", err)
	}
	if !query.Has("where") {
		return "", nil
	}
	return protocol.ParseSelector(strings.Join(query["where"], ","))
}

func (x *exchange) limit() (int, error) {
	text := x.query("limit")
	if text == "" {
		return maxPage, nil
	}
	limit, err := strconv.Atoi(text)
	if err != nil || limit < 1 {
		return 0, protocol.Errorf(protocol.InvalidRequest, `"limit" must be a number from 1 to %d`, maxPage)
	}
	return min(limit, maxPage), nil
}

// page cuts a list that was fetched with one entry to spare, and returns the cursor if that one came.
func page[T any](entries []T, limit int, id func(T) string) (kept []T, next string) {
	if len(entries) <= limit {
		return append([]T{}, entries...), ""
	}
	return entries[:limit], id(entries[limit-1])
}

// list fetches the page that the query asks for.
func list[T any](x *exchange, fetch func(ctx context.Context, after string, limit int) ([]T, error), id func(T) string) (kept []T, next string, err error) {
	limit, err := x.limit()
	if err != nil {
		return nil, "", err
	}
	entries, err := fetch(x.context(), x.query("after"), limit+1)
	kept, next = page(entries, limit, id)
	return kept, next, err
}

func (x *exchange) body() ([]byte, error) {
	body, err := io.ReadAll(io.LimitReader(x.request.Body, protocol.MaxJSONSize+1))
	if err != nil {
		return nil, protocol.Errorf(protocol.InvalidRequest, "the body broke off: %v", err)
	}
	if len(body) > protocol.MaxJSONSize {
		return nil, protocol.Errorf(protocol.TooLarge, "the body is larger than %v", protocol.Size(protocol.MaxJSONSize))
	}
	return body, nil
}

func readJSON[T any](x *exchange) (value T, err error) {
	body, err := x.body()
	if err != nil {
		return value, err
	}
	return server.DecodeJSON[T](body)
}

func reply[T any](x *exchange, value T) error {
	server.WriteJSON(x, http.StatusOK, value)
	return nil
}

func replyUnless[T any](x *exchange, value T, err error) error {
	if err != nil {
		return err
	}
	return reply(x, value)
}

func noContent(x *exchange, err error) error {
	if err == nil {
		x.WriteHeader(http.StatusNoContent)
	}
	return err
}
