package localapi

import (
	"encoding/json"
	"unicode/utf8"
)

// Result is one device's part in a fan-out: an Error, or else a Status and a Body.
type Result struct {
	Machine string
	Device  string
	Status  int
	Body    []byte
	Error   *Error
}

type resultJSON struct {
	Machine string  `json:"machine"`
	Device  string  `json:"device"`
	Status  int     `json:"status,omitempty"`
	Text    *string `json:"body,omitempty"`
	Binary  []byte  `json:"body_base64,omitempty"`
	Error   *Error  `json:"error,omitempty"`
}

// MarshalJSON writes a body that is not UTF-8 as "body_base64".
func (r Result) MarshalJSON() ([]byte, error) {
	line := resultJSON{Machine: r.Machine, Device: r.Device, Status: r.Status, Error: r.Error}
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
	*r = (Result{Machine: line.Machine, Device: line.Device, Status: line.Status, Body: line.Binary, Error: line.Error})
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
