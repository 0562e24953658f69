package localapi

import _ "embed"

// OpenAPI describes the local and the admin API, in YAML. A sidecar serves it at /v1/openapi.yaml.
//
//go:embed openapi.yaml
var OpenAPI string
