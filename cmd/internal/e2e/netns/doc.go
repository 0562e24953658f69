// Package netns tests the real binaries across a kernel's network faults. Its tests have the build tag "system", and
// need root, iproute2, nftables and util-linux.
package netns
