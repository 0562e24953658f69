package localapi

import "github.com/qmesh/qmesh/protocol"

// Device is something on this machine that handles calls. As the body of a PUT it needs no Name.
type Device struct {
	Name     string    `json:"name"`
	Type     string    `json:"type"`
	Handlers []Handler `json:"handlers"`
	// Healthy is the verdict of its health checks, and nil if it has none. A PUT ignores it.
	Healthy *bool `json:"healthy,omitempty"`
}

// Handler says where calls of one message type go. Without a URL they wait for an app to pull them.
type Handler struct {
	Message string `json:"message"`
	URL     string `json:"url,omitempty"`
	// Timeout is how long the sidecar acks for the handler.
	Timeout protocol.Duration `json:"timeout,omitempty"`
	// Health is a path to GET from the URL's host, or "tcp" to connect. While it fails, calls to a type pass the device over.
	Health string `json:"health,omitempty"`
}

// DeviceList answers GET /v1/devices.
type DeviceList struct {
	Devices []Device `json:"devices"`
}

// MeshDevice is a device as the broker knows it. Machine is empty where the context gives it.
type MeshDevice struct {
	Machine  string   `json:"machine,omitempty"`
	Name     string   `json:"name"`
	Type     string   `json:"type"`
	Messages []string `json:"messages"`
	// Healthy is the verdict of its health checks, and nil if it has none.
	Healthy *bool `json:"healthy,omitempty"`
}

// MeshDeviceList answers GET /v1/mesh/devices.
type MeshDeviceList struct {
	Devices []MeshDevice `json:"devices"`
	// Where is the selector that was applied.
	Where protocol.Selector `json:"where,omitempty"`
}

// DeviceEvent is the data of a "device" event: one of this machine's, or one that it may call, came, changed or went.
type DeviceEvent struct {
	MeshDevice
	Available bool `json:"available"`
}
