package localapi

import (
	"cmp"
	"context"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"time"
)

// Kind says what a change does to its document. It means something to apps alone.
type Kind string

// The kinds.
const (
	KindCreate   Kind = "create"
	KindChange   Kind = "change"
	KindSnapshot Kind = "snapshot"
	KindDelete   Kind = "delete"
)

// Change is one entry of a log.
type Change struct {
	Hash string `json:"hash"`
	Doc  string `json:"doc"`
	Kind Kind   `json:"kind"`
	// Deps are the hashes of the changes that it builds on.
	Deps      []string  `json:"deps"`
	Author    string    `json:"author"`
	AuthorID  string    `json:"author_id"`
	CreatedAt time.Time `json:"created_at"` // by its author's clock
	KeyID     string    `json:"key_id"`
	Payload   []byte    `json:"payload"`
	// Unsent marks one of this machine's own that the broker has not accepted so far.
	Unsent bool `json:"unsent,omitempty"`
	// Unreadable marks one whose author signed what does not decrypt. It has no Doc, Kind or Payload.
	Unreadable bool `json:"unreadable,omitempty"`
}

// LogQuery picks changes. Its zero value asks for the first page, and does not wait.
type LogQuery struct {
	After string // the Cursor of the page before
	Doc   string // only this document's
	Limit int
	Wait  time.Duration // how long to wait if there is none
}

// ChangeList is a page of changes, each after those that it builds on.
type ChangeList struct {
	Changes []Change `json:"changes"`
	Cursor  string   `json:"cursor"`
	// Waiting and Behind are as in Log. They show that this machine's copy is not whole.
	Waiting int    `json:"waiting,omitempty"`
	Behind  uint64 `json:"behind,omitempty"`
	// MissingKeys is as in Log. With WriteOnly, the page has no new changes but this machine's own, and Error says why.
	MissingKeys *MissingKeys `json:"missing_keys,omitempty"`
	WriteOnly   bool         `json:"write_only,omitempty"`
	// Error says why the log is not in sync, if the broker has refused something.
	Error *Error `json:"error,omitempty"`
}

// Appended answers POST /v1/logs/{log}/changes.
type Appended struct {
	Hash string `json:"hash"`
}

// Heads are the changes of a document that no other builds on.
type Heads struct {
	Heads []string `json:"heads"`
}

// Log is this machine's copy of one.
type Log struct {
	Name    string `json:"name"`
	Changes int    `json:"changes"`
	// Waiting counts further ones that lack their key, or a change that they build on.
	Waiting int `json:"waiting"`
	// Behind counts those that the broker was last seen to have, and that the sync has not reached.
	Behind      uint64 `json:"behind"`
	Unsent      int    `json:"unsent"`
	UnsentBytes int64  `json:"unsent_bytes"`
	Error       *Error `json:"error,omitempty"` // as in ChangeList, except that being WriteOnly is none
	// MissingKeys is set while changes wait for their key.
	MissingKeys *MissingKeys `json:"missing_keys,omitempty"`
	// WriteOnly says that this machine may append, and not read what others have.
	WriteOnly bool `json:"write_only,omitempty"`
}

// MissingKeys says whose changes are under keys that nobody has wrapped for this machine.
type MissingKeys struct {
	Authors []string `json:"authors"` // the names of up to 16 machines
}

// LogList answers GET /v1/logs.
type LogList struct {
	Logs []Log `json:"logs"`
}

// LogEvent is the data of a "log.changed" event: there is more to read.
type LogEvent struct {
	Log string `json:"log"`
}

func logRoute(log, rest string, query url.Values) string {
	return "/v1/logs/" + url.PathEscape(log) + rest + "?" + query.Encode()
}

// Append adds a change, and returns its hash once it is on this machine's disk. It takes Doc, Payload, Kind, which
// defaults to KindChange, and Deps, which if nil are the document's heads.
func (c *Client) Append(ctx context.Context, log string, change Change) (hash string, err error) {
	query := url.Values{"doc": {change.Doc}, "kind": {string(cmp.Or(change.Kind, KindChange))}}
	if change.Deps != nil {
		query.Set("deps", strings.Join(change.Deps, ","))
	}
	appended, err := askJSON[Appended](ctx, c, http.MethodPost, logRoute(log, "/changes", query), change.Payload)
	return appended.Hash, err
}

// Read returns the next page of a log.
func (c *Client) Read(ctx context.Context, log string, query LogQuery) (ChangeList, error) {
	values := url.Values{"after": {query.After}, "doc": {query.Doc}, "wait": {query.Wait.String()}}
	if query.Limit > 0 {
		values.Set("limit", strconv.Itoa(query.Limit))
	}
	return askJSON[ChangeList](ctx, c, http.MethodGet, logRoute(log, "/changes", values), nil)
}

// Heads returns the hashes of a document's heads on this machine. There are several after concurrent changes.
func (c *Client) Heads(ctx context.Context, log, doc string) ([]string, error) {
	heads, err := askJSON[Heads](ctx, c, http.MethodGet, logRoute(log, "/heads", url.Values{"doc": {doc}}), nil)
	return heads.Heads, err
}
