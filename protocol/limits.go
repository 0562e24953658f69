package protocol

import "time"

// The limits of the mesh. Each lies well above real use, and docs/limits.md lists them for operators.
const (
	// MaxNameLength is the longest common name that X.509 allows. Devices, types and roles share it.
	MaxNameLength = 64
	// MaxMessageLength bounds a message type.
	MaxMessageLength = 128

	// maxNesting bounds the depth of CBOR; the deepest payload has four levels.
	maxNesting = 16
	// maxFrameElements bounds the CBOR items of a frame, in which the payload counts as one.
	maxFrameElements = 1024
	// MaxElements bounds an array or map inside a payload. The longest is a list of every machine.
	MaxElements = 1 << 17

	// MaxInline is the largest body that shares a link's first stream. One lost packet delays all behind it.
	MaxInline = 32 << 10
	// FrameOverhead is the room that a frame needs beside its payload, with every name at its longest.
	FrameOverhead = 768
	// MaxHeadSize bounds the first line and headers of an HTTP message, and again its trailers.
	MaxHeadSize = 64 << 10
	// MaxJSONSize bounds a JSON request to the local or admin API.
	MaxJSONSize = 1 << 20
	// MaxFanOutBody bounds the request of a fan-out, and each answer.
	MaxFanOutBody = 1 << 20
	// MaxSystemPayload bounds a system message that travels as a stream.
	MaxSystemPayload = 16 << 20

	// MaxPayload bounds a change's payload, and a secret.
	MaxPayload = 1 << 20
	// MaxDeps bounds the changes that one builds on directly.
	MaxDeps = 256
	// MaxLogs and MaxSecrets bound those of a mesh.
	MaxLogs    = 4096
	MaxSecrets = 16384
	// MaxFollowedLogs bounds the logs that one machine keeps in sync.
	MaxFollowedLogs = 256

	// MaxDevices bounds the devices of one machine.
	MaxDevices = 1024
	// MaxHandlers bounds the handlers of one device, and the message types that a machine is approved for.
	MaxHandlers = 128
	// maxDeviceListSize bounds one machine's encoded devices, which every broker holds in memory.
	maxDeviceListSize = 256 << 10
	// MaxRoles bounds the roles of one machine.
	MaxRoles = 64

	// MaxLabels bounds the labels of one machine, and MaxSelectorTerms the terms of a selector.
	MaxLabels        = 32
	MaxSelectorTerms = 32

	// MaxCallsOut bounds the calls that one machine has in flight.
	MaxCallsOut = 4096
	// MaxCallsIn bounds the calls that one machine handles at a time. One caller can use half of it at most.
	MaxCallsIn = 2 * MaxCallsOut
	// MaxQueuedBytes is the backlog on a link from which new requests get Busy.
	MaxQueuedBytes = 16 << 20
	// MaxLinks bounds the links of one machine: the current one, and those that still carry older streams.
	MaxLinks = 32

	// MaxHandshakes bounds the handshakes in progress on a broker.
	MaxHandshakes = 1024
	// MaxHandshakesPerAddress leaves room for others while a whole site behind one NAT address connects.
	MaxHandshakesPerAddress = 512
	// MaxPendingPerToken bounds the machines that one provisioning token has waiting, and its open connections.
	MaxPendingPerToken = 1000
	// ProvisioningRate is how many certificates a second one token gets, after a burst of MaxPendingPerToken.
	ProvisioningRate = 20
	// MaxTokens bounds the provisioning tokens of a mesh, and again its unused auth tokens.
	MaxTokens = 1000
	// MinTokenLength is the shortest provisioning token that works.
	MinTokenLength = 12

	// RequestIDSize is the random bytes in a request ID.
	RequestIDSize = 12

	// MinKeepalive keeps a typing error from flooding a broker.
	MinKeepalive = 100 * time.Millisecond

	// MaxRefusal is how long a stopping daemon refuses new calls while it waits for open ones. Its start adds a little.
	MaxRefusal = 1500 * time.Millisecond
	// RestartHold is how long a sidecar holds new calls after its broker has said that it stops.
	RestartHold = 5 * time.Second
	// YoungStream is the age up to which a stopping daemon waits for an endless stream, since many carry one short job.
	YoungStream = 500 * time.Millisecond
	// StalledStream is the silence after which it takes any other answer of unknown length for endless.
	StalledStream = 2 * time.Second
)
