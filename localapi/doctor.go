package localapi

// Verdict is the result of one check.
type Verdict string

// The verdicts.
const (
	Pass    Verdict = "ok"
	Warning Verdict = "warn" // it works, though not as well as it could
	Fail    Verdict = "fail"
	Skipped Verdict = "skip" // an earlier check leaves nothing to test
)

// Check is one line of a diagnosis. Every warning and failure has a Hint that says what to do.
type Check struct {
	Name    string  `json:"name"`
	Verdict Verdict `json:"verdict"`
	Detail  string  `json:"detail"`
	Hint    string  `json:"hint,omitempty"`
}

// Diagnosis answers GET /v1/doctor.
type Diagnosis struct {
	Checks []Check `json:"checks"`
}
