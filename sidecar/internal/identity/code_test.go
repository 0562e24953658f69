package identity

import (
	"crypto/tls"
	"encoding/json"
	"errors"
	"net/http"
	"net/http/httptest"
	"testing"
	"testing/synctest"

	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol/oauth"
)

// door is a broker's sign-in endpoints, behind a handshake in memory.
type door struct {
	*hub
	client *tls.Config
	decide func() error // at each poll
	codes  int
}

func (d *door) RoundTrip(req *http.Request) (*http.Response, error) {
	if _, err := handshake(d.t, d.client, d.certificate()); err != nil {
		return nil, err
	}
	w := httptest.NewRecorder()
	answer := json.NewEncoder(w)
	switch req.URL.Path {
	case oauth.PathDevice:
		d.codes++
		must(d.t, answer.Encode(oauth.Device{UserCode: "ABCD-EFGH", ExpiresIn: 60, Interval: 5}))
	case oauth.PathRegister:
		must(d.t, answer.Encode(oauth.Registered{Certificate: string(d.issue([]byte(req.FormValue("csr"))))}))
	default:
		if code, refused := errors.AsType[oauth.Code](d.decide()); refused {
			w.WriteHeader(http.StatusBadRequest)
			must(d.t, answer.Encode(code.With(string(code))))
		} else {
			must(d.t, answer.Encode(oauth.Token{AccessToken: "granted"}))
		}
	}
	return w.Result(), nil
}

func TestEnrollingByACode(t *testing.T) {
	t.Parallel()
	for _, row := range []struct {
		name     string
		wrongPin bool
		decide   func(*door) error
		want     error
		codes    int
		phase    Phase
	}{
		{name: "approved", decide: func(*door) error { return nil }, codes: 1, phase: Enrolled},
		{name: "denied", decide: func(*door) error { return oauth.Denied }, want: errCodeEnded, codes: 1, phase: Idle},
		{name: "nobody comes", decide: func(*door) error { return oauth.Pending }, want: errCodeEnded, codes: maxCodes, phase: Idle},
		{name: "a wrong pin", wrongPin: true, want: ErrWrongPin, phase: Enrolling},
		{name: "another CA after the code was shown", want: ErrWrongPin, codes: 1, phase: Enrolling, decide: func(d *door) error {
			d.ca = newCA(d.t, d.now())
			return nil
		}},
	} {
		t.Run(row.name, func(t *testing.T) {
			t.Parallel()
			synctest.Test(t, func(t *testing.T) {
				d, m, up := &door{hub: newHub(t, 0)}, newMachine(t, Enrolment{}), localapi.Up{Join: "hub:4443"}
				if row.wrongPin {
					up.CAPin = newHub(t, 0).pin()
				}
				join, err := m.Current().CheckUp(up)
				must(t, err)
				must(t, m.Join(join))
				application, err := m.Apply()
				must(t, err)
				d.client, err = application.TLS()
				must(t, err)
				d.decide = func() error {
					equal(t, "the pin beside the code", m.Current().Code.Pin, d.pin())
					return row.decide(d)
				}
				fails(t, application.ByCode(t.Context(), d, func(error) {}), row.want)
				equal(t, "codes", d.codes, row.codes)
				equal(t, "the code afterwards", m.Current().Code, nil)
				equal(t, "the phase", m.afterCrash().Current().Phase(), row.phase)
			})
		})
	}
}
