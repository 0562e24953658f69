package rawio

import "time"

// TCPInfo is the sending side of a TCP connection.
type TCPInfo struct {
	RoundTrip    time.Duration // the least of late
	Sent, Resent uint32        // segments with data; the counts wrap
	Rate         uint64        // bytes a second that the path lately delivered
}
