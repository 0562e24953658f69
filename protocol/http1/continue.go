package http1

import (
	"errors"
	"time"
)

const (
	// DefaultContinueWait is as long as curl and net/http wait.
	DefaultContinueWait = time.Second
	// maxUnasked is the largest body that costs less to send in vain than to wait for a server that never says 100.
	maxUnasked = 64 << 10
)

var errUnwanted = errors.New("the server has answered without asking for the body")

func (r *Request) waitsForContinue() bool {
	return r.ContinueWait > 0 && r.Stream != nil && !r.Tunnels()
}

// verdict carries the server's first word on a body that waits. It is nil for a body that does not.
type verdict chan bool

func (v verdict) give(wanted bool) {
	select {
	case v <- wanted:
	default:
	}
}

// await takes silence for a yes, since a server may know nothing of Expect (RFC 9110, section 10.1.1).
func (v verdict) await(patience time.Duration) (wanted bool) {
	if v == nil {
		return true
	}
	select {
	case wanted = <-v:
		return wanted
	case <-time.After(patience):
		return true
	}
}
