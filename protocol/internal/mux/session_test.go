package mux

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"io"
	"net"
	"sync"
	"testing"
	"time"

	"github.com/hashicorp/yamux"
	"go.uber.org/goleak"
)

const patience = 30 * time.Second

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func until(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for end := time.Now().Add(patience); !holds(); time.Sleep(time.Millisecond) {
		if time.Now().After(end) {
			t.Fatalf("not within %v: %s", patience, what)
		}
	}
}

func noise(size int) []byte {
	data := make([]byte, size)
	rand.Read(data)
	return data
}

type plainWire struct{ net.Conn }

func (w plainWire) Send(head, data []byte) error {
	_, err := (&net.Buffers{head, data}).WriteTo(w.Conn)
	return err
}

func sockets(t *testing.T) (near, far net.Conn) {
	listener, err := new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0")
	must(t, err)
	defer listener.Close()
	near, err = new(net.Dialer).DialContext(t.Context(), "tcp", listener.Addr().String())
	must(t, err)
	far, err = listener.Accept()
	must(t, err)
	must(t, errors.Join(near.SetDeadline(time.Now().Add(patience)), far.SetDeadline(time.Now().Add(patience))))
	t.Cleanup(func() { _ = far.Close() })
	return near, far
}

// echo runs a session that gives back what comes on its first stream, and yields the error that ends it.
func echo(t *testing.T, conn net.Conn, client bool) (*Session, <-chan error) {
	s, ended := New(plainWire{conn}, Config{Client: client, Window: FirstWindow}), make(chan error, 1)
	var reading sync.WaitGroup
	reading.Go(func() {
		control, err := s.Control()
		pieces := make(chan []byte, 1<<12)
		reading.Go(func() {
			for piece := range pieces {
				_, _ = control.Write(piece) // the peer checks what it gets
			}
		})
		for err == nil {
			var n int
			piece := make([]byte, maxData)
			if n, err = control.Read(piece); n > 0 {
				pieces <- piece[:n]
			}
		}
		close(pieces)
		ended <- err
	})
	t.Cleanup(func() {
		s.Close()
		reading.Wait()
	})
	return s, ended
}

// besideYamux runs a test against the library that released daemons use, from either end.
func besideYamux(t *testing.T, test func(t *testing.T, ours *Session, theirs *yamux.Session, control *yamux.Stream)) {
	for name, client := range map[string]bool{"client": true, "server": false} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			near, far := sockets(t)
			ours, _ := echo(t, near, client)
			config := yamux.DefaultConfig()
			config.LogOutput, config.EnableKeepAlive, config.StreamOpenTimeout, config.StreamCloseTimeout = io.Discard, false, 0, 0
			start, first := yamux.Client, (*yamux.Session).OpenStream
			if client {
				start, first = yamux.Server, (*yamux.Session).AcceptStream
			}
			theirs, err := start(far, config)
			must(t, err)
			defer func() { _ = theirs.Close() }()
			control, err := first(theirs)
			must(t, err)
			test(t, ours, theirs, control)
		})
	}
}

func pour(to io.WriteCloser, data []byte) <-chan error {
	done := make(chan error, 1)
	go func() {
		_, err := to.Write(data)
		done <- errors.Join(err, to.Close())
	}()
	return done
}

func expect(t *testing.T, from io.Reader, want []byte) {
	t.Helper()
	got, err := io.ReadAll(from)
	if must(t, err); !bytes.Equal(got, want) {
		t.Fatalf("got %d bytes that are not the %d that were sent", len(got), len(want))
	}
}

func TestStreamsPassManyWindowsEachWayAndLeaveNothing(t *testing.T) {
	besideYamux(t, func(t *testing.T, ours *Session, theirs *yamux.Session, control *yamux.Stream) {
		data := noise(3*controlWindow + 1)
		out, err := ours.Open(t.Context())
		must(t, err)
		sent := pour(out, data)
		in, err := theirs.AcceptStream()
		must(t, err)
		expect(t, in, data)
		must(t, errors.Join(<-sent, in.Close()))

		back, err := theirs.OpenStream()
		must(t, err)
		sent = pour(back, data)
		r, err := ours.Accept(t.Context())
		must(t, err)
		expect(t, r, data)
		must(t, <-sent)
		r.Abort()

		go func() { _, _ = control.Write(data) }() // the echo shows whether it worked
		expect(t, io.LimitReader(control, int64(len(data))), data)
		_, err = theirs.Ping()
		must(t, err)
		until(t, "only the first stream is left", func() bool {
			ours.mu.Lock()
			defer ours.mu.Unlock()
			return theirs.NumStreams() == 1 && len(ours.senders) == 1 && len(ours.receivers) == 0
		})
	})
}

func TestAnAbortStopsASenderThatWaitsForItsWindow(t *testing.T) {
	besideYamux(t, func(t *testing.T, ours *Session, theirs *yamux.Session, _ *yamux.Stream) {
		stream, err := theirs.OpenStream()
		must(t, err)
		sent := pour(stream, noise(2*FirstWindow))
		r, err := ours.Accept(t.Context())
		must(t, err)
		if r.Abort(); !errors.Is(<-sent, yamux.ErrConnectionReset) {
			t.Error("the sender was not told")
		}

		w, err := ours.Open(t.Context())
		must(t, err)
		sent = pour(w, noise(2*FirstWindow))
		_, err = theirs.AcceptStream()
		must(t, errors.Join(err, w.Close()))
		if !errors.Is(<-sent, errEnded) {
			t.Error("a stream that nobody read was taken whole")
		}
	})
}

func TestOpeningWaitsForAPeerWhoseBacklogIsFull(t *testing.T) {
	besideYamux(t, func(t *testing.T, ours *Session, theirs *yamux.Session, _ *yamux.Stream) {
		for range backlog {
			w, err := ours.Open(t.Context())
			must(t, err)
			must(t, w.Close())
		}
		gone, cancel := context.WithCancel(t.Context())
		cancel()
		if _, err := ours.Open(gone); err == nil {
			t.Fatal("one more stream was opened")
		}
		stream, err := theirs.AcceptStream()
		must(t, err)
		expect(t, stream, nil)
		must(t, stream.Close())
		_, err = ours.Open(t.Context())
		must(t, err)
	})
}

func TestAPeerThatBreaksTheRulesEndsTheSession(t *testing.T) {
	t.Parallel()
	first, second := header{kindCredit, flagOpen, controlID, 0}, header{kindCredit, flagOpen, 3, 0}
	for name, frames := range map[string][]header{
		"a kind that does not exist":   {first, {kindGoAway + 1, 0, 0, 0}},
		"a body before the first":      {second},
		"a stream that is open":        {first, second, second},
		"a number of the other side's": {first, {kindCredit, flagOpen, 2, 0}},
		"more than the window":         {first, second, {kindData, 0, 3, FirstWindow + 1}},
		"a frame past every window":    {first, {kindData, 0, 5, controlWindow + 1}},
	} {
		near, far := sockets(t)
		_, ended := echo(t, near, false)
		for _, h := range frames {
			_, err := far.Write(h.appendTo(nil))
			must(t, err)
		}
		if err := <-ended; !errors.Is(err, errMalformed) {
			t.Errorf("%s: got %v", name, err)
		}
	}
}

func TestSmallFramesShareMemoryAndACutStreamIsNoWholeOne(t *testing.T) {
	t.Parallel()
	near, far := sockets(t)
	s, ended := echo(t, near, false)
	data := noise(2 * chunkSize)
	frames := header{kindCredit, flagOpen, 3, 0}.appendTo(header{kindCredit, flagOpen, controlID, 0}.appendTo(nil))
	for _, b := range data {
		frames = append(header{kindData, 0, 3, 1}.appendTo(frames), b)
	}
	_, err := far.Write(header{kind: kindGoAway}.appendTo(frames))
	must(t, err)
	if err := <-ended; !errors.Is(err, io.EOF) {
		t.Fatal(err)
	}
	r := s.takeWaiting()
	if r.first.next != r.last {
		t.Error("the bytes take more than two chunks")
	}
	if got, err := io.ReadAll(r); !bytes.Equal(got, data) || !errors.Is(err, io.ErrUnexpectedEOF) {
		t.Errorf("got %d bytes and %v", len(got), err)
	}
}
