package apps

import "context"

// Probe connects as a call would, and sends nothing.
func (e *Endpoint) Probe(ctx context.Context) error {
	c, err := e.dial(ctx)
	if err != nil {
		return reason(err)
	}
	return c.raw.Close()
}
