package client_test

import (
	"bufio"
	"io"
	"net/http"
	"testing"

	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/protocol"
)

func (p pair) roundTrip(path string, body io.Reader, trailer http.Header) (*http.Response, error) {
	req, err := http.NewRequestWithContext(p.t.Context(), http.MethodPost, "http://any"+path, body)
	meshtest.Must(p.t, err)
	req.Trailer = trailer
	return p.caller.Transport("@printer", "print").RoundTrip(req)
}

func TestBodiesFlowBothWaysAndEndInTrailers(t *testing.T) {
	t.Parallel()
	p := newPair(t)
	p.serve("front", func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Trailer", "Announced")
		w.(http.Flusher).Flush()
		for lines := bufio.NewScanner(r.Body); lines.Scan(); {
			_, _ = io.WriteString(w, lines.Text()+"\n")
		}
		w.Header().Set("Announced", r.Trailer.Get("Sum"))
		w.Header().Set(http.TrailerPrefix+"Late", "yes")
	})
	body, send := io.Pipe()
	trailer := http.Header{"Sum": nil}
	resp, err := p.roundTrip("/", body, trailer)
	meshtest.Must(t, err)
	defer resp.Body.Close()
	lines := bufio.NewReader(resp.Body)
	for _, line := range []string{"one\n", "two\n"} {
		_, err := io.WriteString(send, line)
		meshtest.Must(t, err)
		got, _ := lines.ReadString('\n')
		meshtest.Equal(t, "the line", got, line)
	}
	trailer.Set("Sum", "7")
	meshtest.Must(t, send.Close())
	_, err = io.ReadAll(lines)
	meshtest.Must(t, err)
	meshtest.Equal(t, "the trailers", resp.Trailer.Get("Announced")+resp.Trailer.Get("Late"), "7yes")
}

func TestAStreamThatBreaksIsNotTakenForWhole(t *testing.T) {
	t.Parallel()
	p := newPair(t)
	begun, left := make(chan bool), make(chan bool)
	p.serve("front", func(w http.ResponseWriter, r *http.Request) {
		_, _ = io.WriteString(w, "a part")
		if w.(http.Flusher).Flush(); r.URL.Path == "/break" {
			<-begun
			panic(http.ErrAbortHandler)
		}
		<-r.Context().Done()
		close(left)
	})
	resp, err := p.roundTrip("/break", nil, nil)
	meshtest.Must(t, err)
	defer resp.Body.Close()
	close(begun)
	_, err = io.ReadAll(resp.Body)
	wantError(t, err, io.ErrUnexpectedEOF)

	resp, err = p.roundTrip("/stay", nil, nil)
	meshtest.Must(t, err)
	meshtest.Must(t, resp.Body.Close())
	meshtest.Receive(t, "the end of the handler's context", left)
}

func TestTransportGivesAnErrorOrAResponse(t *testing.T) {
	t.Parallel()
	resp, err := newPair(t).roundTrip("/", nil, nil) //nolint:bodyclose // there is none
	wantError(t, err, protocol.DeviceTypeNotFound)
	meshtest.Equal(t, "the response", resp, nil)
}
