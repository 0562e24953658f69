package localapi

// WebhookTrials answers POST /v1/admin/webhooks/test.
type WebhookTrials struct {
	Webhooks []WebhookTrial `json:"webhooks"`
}

// WebhookTrial is how one receiver took a test event.
type WebhookTrial struct {
	// Number is its place in the broker's config, from 1. The broker's log names it by that.
	Number int `json:"number"`
	// Host is all that is told of its URL, since the rest often holds a secret.
	Host      string `json:"host"`
	Delivered bool   `json:"delivered"`
	Status    int    `json:"status,omitempty"` // of its answer, if it gave one
	Error     string `json:"error,omitempty"`
}
