package calls

import (
	"mime"

	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/http1"
	"github.com/qmesh/qmesh/sidecar/internal/places"
)

var errStopping = protocol.Errorf(protocol.OutcomeUnknown, "the sidecar is stopping").WithHint("open the stream again")

// lasts reports whether an answer is of unknown length, so that it may pause for as long as it wants, and whether it is
// of a kind that has no end of its own.
func lasts(req *http1.Request, resp *http1.Response) (mayIdle, endless bool) {
	if resp.Tunnels(req) {
		return true, true
	}
	if length, _ := resp.Header.Length(); length >= 0 || resp.Stream == nil {
		return false, false
	}
	kind, _, _ := mime.ParseMediaType(resp.Header.Get("Content-Type")) // a malformed one is of no kind
	return true, kind == "text/event-stream" || kind == "multipart/x-mixed-replace"
}

// watchedStream tells a call's place whether its answer flows.
type watchedStream struct {
	http1.Stream
	place *places.Place
}

func (s watchedStream) Next() ([]byte, error) {
	s.place.Stall()
	defer s.place.Flow()
	return s.Stream.Next()
}

// fedStream tells a call's place whether its request flows.
type fedStream struct {
	http1.Stream
	place *places.Place
}

func (s fedStream) Next() ([]byte, error) {
	defer s.place.Feed()
	return s.Stream.Next()
}

func feeding(place *places.Place, content http1.Content) http1.Content {
	if content.Stream != nil {
		content.Stream = fedStream{content.Stream, place}
	}
	return content
}
