//go:build !linux

package frames

import "syscall"

// writeAtOnce leaves everything to the writer.
func writeAtOnce(syscall.RawConn, []byte) int { return 0 }
