package sealing

import (
	"bytes"
	"context"
	"crypto/tls"
	"net"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/link"
	"github.com/qmesh/qmesh/protocol/pki"
)

const (
	keepalive = 10 * time.Second
	maxPiece  = 1 << 20
)

// relay ends each sidecar's link and opens its own to the broker, so it sees and can change all that a broker can. It
// uses the CA for those links alone, and never poses as a machine in a sealing handshake.
type relay struct {
	address, broker string
	ca              *pki.Authority
	tokenCA         *pki.TokenCA

	mu      sync.Mutex
	tamper  func(*frame)
	frames  []frame
	streams []*bytes.Buffer
}

// frame is a message in the relay's hands. A tamperer may change it.
type frame struct {
	protocol.Message
	// One of the two names the machine whose link it is on.
	from, to string
	// onward is where it goes next.
	onward *link.Conn
	// pieces, if set, gives what to send in place of the body's nth piece, and whether the body ends there.
	pieces func(n int, piece []byte) (out [][]byte, end bool)
}

func (f *frame) isCall() bool {
	return f.Action == protocol.ActionRequest && f.Enveloped && !f.Handshake
}

// isAnswer also holds for the reply to a handshake, which looks no different.
func (f *frame) isAnswer() bool { return f.Action == protocol.ActionResponse && f.Enveloped }

func newRelay(t *testing.T, broker string, ca *pki.Authority) *relay {
	t.Helper()
	tokenCA, err := pki.DeriveTokenKey(meshtest.Token).CA()
	meshtest.Must(t, err)
	r := &relay{address: meshtest.FreeAddress(t), broker: broker, ca: ca, tokenCA: tokenCA}
	listener := &link.Listener{Keepalive: keepalive, TLS: &tls.Config{
		MinVersion: tls.VersionTLS13, NextProtos: []string{protocol.ALPNQmesh}, ClientAuth: tls.RequireAnyClientCert,
		GetCertificate: func(hello *tls.ClientHelloInfo) (*tls.Certificate, error) {
			if pki.IsProvisioningName(hello.ServerName) {
				return tokenCA.ServerCertificate(time.Now())
			}
			return ca.IssueBroker(nil, time.Now(), time.Hour)
		},
	}}
	listener.TCP, err = new(net.ListenConfig).Listen(t.Context(), "tcp", r.address)
	meshtest.Must(t, err)
	listener.UDP, err = new(net.ListenConfig).ListenPacket(t.Context(), "udp", r.address)
	meshtest.Must(t, err)

	ctx, cancel := context.WithCancel(context.Background()) // it must outlast the sidecars, which drain through it
	done := make(chan error, 1)
	go func() { done <- listener.Serve(ctx, func(near *link.Conn) { r.serve(ctx, near) }) }()
	t.Cleanup(func() {
		cancel()
		meshtest.Must(t, <-done)
	})
	return r
}

// dial opens a link to the broker as whoever made this handshake.
func (r *relay) dial(ctx context.Context, state tls.ConnectionState) (*link.Conn, error) {
	socket, err := new(net.Dialer).DialContext(ctx, "tcp", r.broker)
	if err != nil {
		return nil, err
	}
	return link.DialTCP(ctx, socket, &tls.Config{
		MinVersion: tls.VersionTLS13, NextProtos: []string{protocol.ALPNQmesh}, ServerName: state.ServerName, InsecureSkipVerify: true,
		GetClientCertificate: func(*tls.CertificateRequestInfo) (*tls.Certificate, error) {
			machine, err := pki.IdentityOf(state.PeerCertificates[0])
			if err != nil {
				return r.tokenCA.ClientCertificate(time.Now())
			}
			key, err := pki.NewKey()
			if err != nil {
				return nil, err
			}
			leaf, err := r.ca.IssueMachine(machine, &key.PublicKey, time.Now(), time.Until(state.PeerCertificates[0].NotAfter))
			if err != nil {
				return nil, err
			}
			return &tls.Certificate{Certificate: [][]byte{leaf.Raw}, PrivateKey: key}, nil
		},
	})
}

func (r *relay) serve(ctx context.Context, near *link.Conn) {
	far, err := r.dial(ctx, near.TLS())
	if err != nil {
		near.Discard()
		return
	}
	defer context.AfterFunc(ctx, func() { near.Close(link.ReasonShutdown, "the relay is stopping") })()
	far.SendHeartbeats(keepalive)
	machine := near.TLS().PeerCertificates[0].Subject.CommonName
	var tasks sync.WaitGroup
	tasks.Go(func() { r.pass(near, frame{from: machine, onward: far}, &tasks) })
	tasks.Go(func() { r.pass(far, frame{to: machine, onward: near}, &tasks) })
	tasks.Wait()
}

// pass carries one direction of a link, and then the reason for its end.
func (r *relay) pass(source *link.Conn, way frame, tasks *sync.WaitGroup) {
	cause := source.Run(func(m *protocol.Message, body *link.BodyReader) {
		f := way
		f.Message = *m
		r.inspect(&f)
		if body == nil {
			_ = f.onward.Send(&f.Message)
		} else if writer, err := f.onward.SendWithBody(&f.Message); err == nil {
			tasks.Go(func() { r.pour(writer, body, f.pieces) })
		} else {
			body.Close()
		}
	})
	reason := link.ReasonDone
	if closed, ok := cause.(*link.CloseError); ok { //nolint:errorlint // a link never wraps its reason
		reason = closed.Reason
	}
	way.onward.Close(reason, cause.Error())
}

func (r *relay) inspect(f *frame) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.frames = append(r.frames, *f)
	if f.Payload = bytes.Clone(f.Payload); r.tamper != nil {
		r.tamper(f)
	}
}

func (r *relay) pour(to *link.BodyWriter, from *link.BodyReader, change func(int, []byte) ([][]byte, bool)) {
	defer from.Close()
	defer to.Close() //nolint:errcheck // a broken body ends in good order too, so that only the seal can tell
	record := new(bytes.Buffer)
	r.mu.Lock()
	r.streams = append(r.streams, record)
	r.mu.Unlock()
	for n, end := 0, false; !end; n++ {
		piece, err := from.ReadPiece(maxPiece)
		if err != nil {
			return
		}
		r.mu.Lock()
		record.Write(piece)
		r.mu.Unlock()
		out := [][]byte{piece}
		if change != nil {
			out, end = change(n, piece)
		}
		for _, piece := range out {
			if to.WritePiece(piece) != nil {
				return
			}
		}
	}
}

// set replaces the tamperer, which gets one frame at a time and must not block.
func (r *relay) set(tamper func(*frame)) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.tamper = tamper
}

// seen returns the frames that fit, as they came.
func (r *relay) seen(fits func(*frame) bool) []frame {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(r.frames), func(f frame) bool { return !fits(&f) })
}

// recording returns every frame in its wire form, and every body.
func (r *relay) recording(t *testing.T) string {
	t.Helper()
	r.mu.Lock()
	defer r.mu.Unlock()
	var all bytes.Buffer
	for _, f := range r.frames {
		meshtest.Must(t, protocol.Encode(&all, &f.Message, protocol.ALPNQmesh))
	}
	for _, stream := range r.streams {
		all.Write(stream.Bytes())
	}
	return all.String()
}
