package rawio

import (
	"io"
	"net"
	"os"
	"sync"
	"syscall"
	"unsafe"
)

// Stream is a TCP or Unix connection. Deadlines and Close work as on the connection itself.
type Stream struct {
	net.Conn
	raw     syscall.RawConn
	in, out transfer
}

// transfer is one direction's call in progress. Its callback is made once, since a closure for each would allocate.
type transfer struct {
	sync.Mutex
	try    func(fd uintptr) bool
	data   []byte
	done   int
	errno  syscall.Errno
	buffer *Buffer // for ReadWhenReady
	limit  int64

	holdback holdback // for reading
}

// NewStream returns nil for a connection that is no socket of the kernel's.
func NewStream(conn net.Conn) *Stream {
	socket, ok := conn.(syscall.Conn)
	if !ok {
		return nil
	}
	raw, err := socket.SyscallConn()
	if err != nil {
		return nil
	}
	s := &Stream{Conn: conn, raw: raw}
	s.in.try, s.out.try = s.in.tryRead, s.out.tryWrite
	return s
}

func (t *transfer) tryRead(fd uintptr) bool {
	if t.buffer != nil {
		t.data = t.buffer.Room(t.limit)
	}
	t.done, t.errno = t.holdback.read(fd, t.data)
	if t.errno == syscall.EAGAIN && t.buffer != nil {
		t.data = nil
		t.buffer.Release()
	}
	return t.errno != syscall.EAGAIN
}

func (t *transfer) tryWrite(fd uintptr) bool {
	for t.done < len(t.data) {
		rest := t.data[t.done:]
		switch n, _, errno := syscall.RawSyscall(syscall.SYS_WRITE, fd, uintptr(unsafe.Pointer(&rest[0])), uintptr(len(rest))); errno {
		case 0:
			t.done += int(n)
		case syscall.EINTR:
		case syscall.EAGAIN:
			return false
		default:
			t.errno = errno
			return true
		}
	}
	return true
}

func (s *Stream) Read(p []byte) (int, error) {
	if len(p) == 0 {
		return 0, nil
	}
	got, err := s.read(p, nil, 0)
	return len(got), err
}

// ReadWhenReady reads once, at most limit bytes, and holds no buffer while it waits.
func (s *Stream) ReadWhenReady(b *Buffer, limit int64) ([]byte, error) {
	if limit == 0 {
		return nil, nil
	}
	return s.read(nil, b, limit)
}

func (s *Stream) read(p []byte, b *Buffer, limit int64) ([]byte, error) {
	t := &s.in
	t.Lock()
	defer t.Unlock()
	t.data, t.buffer, t.limit, t.done, t.errno = p, b, limit, 0, 0
	err := s.raw.Read(t.try)
	err = s.fault("read", err, t.errno)
	got := t.data[:t.done]
	t.data = nil
	if err == nil && len(got) == 0 {
		err = io.EOF
	}
	return got, err
}

func (s *Stream) Write(p []byte) (int, error) {
	t := &s.out
	t.Lock()
	defer t.Unlock()
	t.data, t.done, t.errno = p, 0, 0
	err := s.raw.Write(t.try)
	t.data = nil
	return t.done, s.fault("write", err, t.errno)
}

func (s *Stream) fault(op string, err error, errno syscall.Errno) error {
	if err != nil || errno == 0 {
		return err
	}
	return &net.OpError{Op: op, Net: s.LocalAddr().Network(), Source: s.LocalAddr(), Addr: s.RemoteAddr(), Err: os.NewSyscallError(op, errno)}
}
