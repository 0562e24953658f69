// Package cluster tests several brokers on a real etcd. Its tests have the build tag "system", and need etcd on PATH.
package cluster
