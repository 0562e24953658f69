// Package releases runs the programs of each released commit together with today's, in every mix. Its tests have the
// build tag "system", and need the repository's history and etcd on PATH.
package releases
