package access_test

import (
	"context"
	"crypto/ecdsa"
	"crypto/tls"
	"errors"
	"sync"
	"testing"
	"time"

	"github.com/fxamacker/cbor/v2"
	"github.com/quic-go/quic-go"

	"github.com/qmesh/qmesh/cmd/internal/meshtest"
)

// client speaks ALPN qconn. The methods that return no error fail the test.
type client struct {
	identity
	t      *testing.T
	conn   *quic.Conn
	stream *quic.Stream

	requests chan *frame
	acks     chan *frame
	states   chan *frame
	reader   sync.WaitGroup

	mu      sync.Mutex
	lastID  uint64
	waiting map[uint64]chan frame
	strays  int // responses that nobody asked for
}

func dial(t *testing.T, address string, config *tls.Config) (*client, error) {
	const (
		inbox  = 5000
		window = 256 << 10 // small, so that a client that does not read soon holds the broker up
	)
	ctx, cancel := context.WithTimeout(t.Context(), meshtest.Patience)
	defer cancel()
	config.NextProtos, config.CurvePreferences = []string{"qconn"}, []tls.CurveID{tls.X25519}
	conn, err := quic.DialAddr(ctx, address, config, &quic.Config{
		HandshakeIdleTimeout: meshtest.Patience, KeepAlivePeriod: 5 * time.Second,
		InitialStreamReceiveWindow: window, MaxStreamReceiveWindow: window,
	})
	if err != nil {
		return nil, err
	}
	c := &client{
		t: t, conn: conn, waiting: make(map[uint64]chan frame),
		requests: make(chan *frame, inbox), acks: make(chan *frame, inbox), states: make(chan *frame, inbox),
	}
	t.Cleanup(c.close)
	c.stream, err = conn.OpenStream()
	return c, err
}

func (c *client) close() {
	_ = c.conn.CloseWithError(0, "")
	c.reader.Wait()
}

// listen starts to read.
func (c *client) listen() *client {
	c.reader.Go(func() {
		for decoder := strict.NewDecoder(c.stream); ; {
			f := new(frame)
			if err := decoder.Decode(f); err != nil {
				if _, unknown := errors.AsType[*cbor.UnknownFieldError](err); unknown {
					c.t.Errorf("the broker sent what qconn does not know: %v", err)
				}
				return
			}
			c.dispatch(f)
		}
	})
	return c
}

func (c *client) dispatch(f *frame) {
	c.mu.Lock()
	defer c.mu.Unlock()
	switch {
	case f.Action == actionAck:
		c.acks <- f
	case f.Action == actionRequest && f.From.Machine == "$system":
		c.states <- f
	case f.Action == actionRequest:
		c.requests <- f
	case c.waiting[f.ID] != nil:
		c.waiting[f.ID] <- *f
		delete(c.waiting, f.ID)
	default:
		c.strays++
	}
}

// write leaves a closed connection for the wait that follows to report.
func (c *client) write(data []byte) { _, _ = c.stream.Write(data) }

func (c *client) send(f frame) { c.write(must(cbor.Marshal(f))) }

// expect picks an ID, and returns where its response will come.
func (c *client) expect() (uint64, chan frame) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.lastID++
	c.waiting[c.lastID] = make(chan frame, 1)
	return c.lastID, c.waiting[c.lastID]
}

func (c *client) start(f frame) (answer chan frame) {
	if f.ID, answer = c.expect(); f.Action == 0 {
		f.Action = actionRequest
	}
	c.send(f)
	return answer
}

func (c *client) await(answer chan frame) (frame, error) {
	select {
	case f := <-answer:
		return f, nil
	case <-c.conn.Context().Done():
		return frame{}, context.Cause(c.conn.Context())
	case <-time.After(meshtest.Patience):
		return frame{}, errors.New("no response came")
	}
}

func (c *client) wait(answer chan frame) response {
	c.t.Helper()
	f, err := c.await(answer)
	meshtest.Must(c.t, err)
	return response{f, c.t}
}

func (c *client) call(f frame) response { c.t.Helper(); return c.wait(c.start(f)) }

// sync returns when the broker has dealt with all that was sent, and all that it queued before has come.
func (c *client) sync() {
	c.t.Helper()
	c.call(frame{Action: 9}).fails("invalid action")
}

func (c *client) next() frame { c.t.Helper(); return *meshtest.Receive(c.t, "a request", c.requests) }

// undisturbed fails the test if the client was sent a call, a notice or a response that the test has not taken.
func (c *client) undisturbed() {
	c.t.Helper()
	c.sync()
	c.mu.Lock()
	defer c.mu.Unlock()
	meshtest.Equal(c.t, "unexpected frames", len(c.requests)+len(c.states)+c.strays, 0)
}

func (c *client) becomes(state int) stateChange {
	c.t.Helper()
	f := *meshtest.Receive(c.t, "a change of state", c.states)
	change := payloadOf[stateChange](response{f, c.t})
	meshtest.Equal(c.t, "the notice", f.Type, "state-change")
	meshtest.Equal(c.t, "the state", change.State, state)
	c.send(frame{ID: f.ID, Action: actionResponse})
	return change
}

func (c *client) closes(text string) {
	c.t.Helper()
	meshtest.Receive(c.t, "the connection closes", c.conn.Context().Done())
	meshtest.Contains(c.t, context.Cause(c.conn.Context()).Error(), text)
}

func (c *client) offer(devices ...device) {
	c.t.Helper()
	c.call(system("register-devices", deviceList{devices})).ok()
}

func (c *client) provision(name string, key *ecdsa.PrivateKey) (identity, error) {
	f, err := c.await(c.start(system("provision-csr", csrOrder{name, signCSR(csrFor(name), key)})))
	if err != nil {
		return identity{}, err
	}
	var reply issued
	if f.Error != "" || strict.Unmarshal(f.Payload, &reply) != nil {
		return identity{}, errors.New("not provisioned: " + f.Error)
	}
	return identity{key, parseCertificate(reply.Certificate), parseCertificate(reply.Root)}, nil
}

func (c *client) renew() identity {
	c.t.Helper()
	key := newKey()
	reply := payloadOf[issued](c.call(system("renew", csrOrder{CSR: signCSR(csrFor(c.cert.Subject.CommonName), key)})))
	return identity{key, parseCertificate(reply.Certificate), c.root}
}

type response struct {
	frame
	t *testing.T
}

func (r response) ok() response { r.t.Helper(); r.fails(""); return r }

func (r response) fails(text string) { r.t.Helper(); meshtest.Equal(r.t, "the error", r.Error, text) }

func payloadOf[T any](r response) (value T) {
	r.t.Helper()
	meshtest.Must(r.t, strict.Unmarshal(r.ok().Payload, &value))
	return value
}
