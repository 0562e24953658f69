// Package hubstore tests a broker whose disk or etcd is full, fails, or goes back in time. Its tests need root, etcd
// and strace, and so have the build tag "system".
package hubstore
