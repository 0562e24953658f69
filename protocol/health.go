package protocol

// Passes returns the verdict as JSON gives it: true or false, or nil for a device that has none.
func (h Health) Passes() *bool {
	if h != Healthy && h != Unhealthy {
		return nil
	}
	return new(h == Healthy)
}
