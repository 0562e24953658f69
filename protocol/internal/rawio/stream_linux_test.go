package rawio

import (
	"bytes"
	"cmp"
	"errors"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"syscall"
	"testing"
	"time"
)

func connect(t *testing.T) (near, far *Stream) {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	check(t, err)
	defer listener.Close()
	dialled, err := net.Dial("tcp", listener.Addr().String())
	check(t, err)
	accepted, err := listener.Accept()
	check(t, err)
	for _, conn := range []net.Conn{dialled, accepted} {
		check(t, conn.SetDeadline(time.Now().Add(patience)))
		t.Cleanup(func() { _ = conn.Close() })
	}
	return NewStream(dialled), NewStream(accepted)
}

func TestAStreamCarriesMoreThanItsSocketHolds(t *testing.T) {
	t.Parallel()
	near, far := connect(t)
	check(t, near.Conn.(*net.TCPConn).SetWriteBuffer(128<<10))
	want := make([]byte, 2<<20)
	_, _ = rand.NewChaCha8([32]byte{}).Read(want)
	written := make(chan error, 1)
	go func() {
		_, err := io.Copy(near, bytes.NewReader(want))
		written <- cmp.Or(err, near.Close())
	}()
	var buffer Buffer
	var got []byte
	for _, limit := range []int64{0, 1, 1000, 1 << 30} {
		piece, err := far.ReadWhenReady(&buffer, limit)
		if got = append(got, piece...); err != nil || int64(len(piece)) > limit {
			t.Fatalf("with a limit of %d: got %d bytes and the error %v", limit, len(piece), err)
		}
	}
	rest, err := io.ReadAll(far)
	if check(t, cmp.Or(err, <-written)); !bytes.Equal(append(got, rest...), want) {
		t.Fatal("the bytes differ")
	}
}

func TestStreamErrorsKeepTheirKind(t *testing.T) {
	t.Parallel()
	near, far := connect(t)
	var buffer Buffer
	check(t, near.SetReadDeadline(time.Now().Add(time.Millisecond)))
	if _, err := near.ReadWhenReady(&buffer, 1); !errors.Is(err, os.ErrDeadlineExceeded) {
		t.Fatalf("at the deadline: got %v", err)
	}
	check(t, cmp.Or(near.Conn.(*net.TCPConn).SetLinger(0), near.Close()))
	if _, err := near.Write([]byte{0}); !errors.Is(err, net.ErrClosed) {
		t.Fatalf("when closed: got %v", err)
	}
	if _, err := far.Read(make([]byte, 1)); !errors.Is(err, syscall.ECONNRESET) {
		t.Fatalf("after a reset: got %v", err)
	}
	if _, err := far.Write([]byte{0}); !errors.Is(err, syscall.EPIPE) {
		t.Fatalf("writing after a reset: got %v", err)
	}
}
