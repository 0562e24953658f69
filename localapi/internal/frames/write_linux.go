package frames

import (
	"syscall"
	"unsafe"
)

// writeAtOnce returns how much of data the socket has taken without waiting.
func writeAtOnce(socket syscall.RawConn, data []byte) (taken int) {
	_ = socket.Write(func(fd uintptr) bool { // a fault takes nothing
		n, _, errno := syscall.RawSyscall(syscall.SYS_WRITE, fd, uintptr(unsafe.Pointer(&data[0])), uintptr(len(data)))
		if errno == 0 {
			taken = int(n)
		}
		return true
	})
	return taken
}
