package localapi

import (
	"cmp"
	"context"
	"encoding/json"
	"iter"
	"unicode/utf8"

	"github.com/qmesh/qmesh/protocol"
)

// Result is one device's part in a fan-out: an Error, or else a Status and a Body.
type Result struct {
	Machine string
	Device  string
	Status  int
	Body    []byte
	Error   *Error
	// RequestID is what that device's handler gets in Qmesh-Request-Id. It starts with the ID of the whole fan-out.
	RequestID string
}

type resultJSON struct {
	Machine string  `json:"machine"`
	Device  string  `json:"device"`
	Status  int     `json:"status,omitempty"`
	Text    *string `json:"body,omitempty"`
	Binary  []byte  `json:"body_base64,omitempty"`
	Error   *Error  `json:"error,omitempty"`

	RequestID string `json:"request_id,omitempty"`
}

// MarshalJSON writes a body that is not UTF-8 as "body_base64".
func (r Result) MarshalJSON() ([]byte, error) {
	line := resultJSON{Machine: r.Machine, Device: r.Device, Status: r.Status, Error: r.Error, RequestID: r.RequestID}
	if !utf8.Valid(r.Body) {
		line.Binary = r.Body
	} else if r.Error == nil {
		line.Text = new(string(r.Body))
	}
	return json.Marshal(line)
}

// UnmarshalJSON reads what MarshalJSON writes.
func (r *Result) UnmarshalJSON(text []byte) error {
	var line resultJSON
	err := json.Unmarshal(text, &line)
	*r = (Result{Machine: line.Machine, Device: line.Device, Status: line.Status, Body: line.Binary, Error: line.Error, RequestID: line.RequestID})
	if r.Error != nil {
		r.Error.RequestID = r.RequestID
	}
	if line.Text != nil {
		r.Body = []byte(*line.Text)
	}
	return err
}

// Tally is the last line of a fan-out. Answered counts the devices whose app answered, with whatever status.
type Tally struct {
	Done     bool `json:"done"`
	Answered int  `json:"answered"`
	Failed   int  `json:"failed"`
}

// Summary is all of the last line of a fan-out.
type Summary struct {
	Tally
	// Offline counts the further devices that could not be tried, since these machines are offline. The list is nil if the
	// sidecar or the broker is too old to tell.
	Offline         int      `json:"offline"`
	OfflineMachines []string `json:"offline_machines,omitzero"`
	// Where is the selector that was applied.
	Where protocol.Selector `json:"where,omitempty"`
}

// All makes the call to every device of the type that the target names, and yields each one's result as it comes. An
// error ends the sequence, and means that it is incomplete. To learn which machines were offline, use FanOut.
func (c *Client) All(ctx context.Context, req Request) iter.Seq2[Result, error] {
	return func(yield func(Result, error) bool) {
		if _, err := c.FanOut(ctx, req, func(result Result) bool { return yield(result, nil) }); err != nil {
			yield(Result{}, err)
		}
	}
}

// FanOut is All with the last line. If each returns false, it gives up the other calls and returns no line.
func (c *Client) FanOut(ctx context.Context, req Request, each func(Result) bool) (summary Summary, err error) {
	resp, err := c.callOverHTTP(ctx, "/v1/all/", req.withSelector())
	if err != nil {
		return summary, err
	}
	defer resp.Body.Close()
	for lines := json.NewDecoder(resp.Body); ; {
		var line json.RawMessage
		var result Result
		if err = lines.Decode(&line); err == nil {
			err = json.Unmarshal(line, &result)
		}
		switch {
		case err != nil:
			return summary, cmp.Or[error](ctx.Err(), protocol.Errorf(protocol.OutcomeUnknown, "the fan-out broke off: %v", err))
		case result.Machine == "": // only the last line names none
			err = json.Unmarshal(line, &summary)
			return summary, err
		case !each(result):
			return summary, nil
		}
	}
}
