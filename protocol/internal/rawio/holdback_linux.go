package rawio

import (
	"errors"
	"sync"
	"sync/atomic"
	"syscall"
	"unsafe"
)

// holdback leaves the last byte that was read in the kernel. A Unix socket has no SO_LINGER, but Linux resets one that
// is closed with input unread, also when its process is killed.
type holdback struct {
	on atomic.Bool

	mu   sync.Mutex // never held while waiting
	held bool
}

// Hold says whether reads from now on leave their last byte in the kernel, so that a close shows the peer of a Unix
// socket a fault. Either way it lets go of the byte that is held. Any goroutine may call it.
func (s *Stream) Hold(on bool) {
	h := &s.in.holdback
	if !h.on.Swap(on) {
		return
	}
	_ = s.raw.Control(func(fd uintptr) { // a closed socket holds nothing
		h.mu.Lock()
		defer h.mu.Unlock()
		h.drop(fd)
	})
}

// read drops the held byte first, also if it must then wait: the byte keeps its whole buffer charged to the sender,
// who might otherwise never get room to write.
func (h *holdback) read(fd uintptr, data []byte) (int, syscall.Errno) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.drop(fd)
	if !h.on.Load() {
		return read(fd, data)
	}
	n, _, err := syscall.Recvfrom(int(fd), data, syscall.MSG_PEEK)
	if errno, failed := errors.AsType[syscall.Errno](err); failed {
		return 0, errno
	}
	for taken := 0; taken < n-1; {
		more, errno := read(fd, data[taken:n-1])
		if errno != 0 || more == 0 {
			return taken, errno
		}
		taken += more
	}
	h.held = n > 0
	return n, 0
}

func (h *holdback) drop(fd uintptr) {
	if h.held {
		var last [1]byte
		_, _ = read(fd, last[:]) // it is there, so nothing can fail but the socket
		h.held = false
	}
}

func read(fd uintptr, data []byte) (int, syscall.Errno) {
	for {
		n, _, errno := syscall.RawSyscall(syscall.SYS_READ, fd, uintptr(unsafe.Pointer(&data[0])), uintptr(len(data)))
		if errno == 0 {
			return int(n), 0
		}
		if errno != syscall.EINTR {
			return 0, errno
		}
	}
}
