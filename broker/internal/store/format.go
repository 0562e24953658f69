package store

import (
	"context"
	"strconv"

	"github.com/qmesh/qmesh/protocol/host"
)

// Format is the version of the keys and values that a broker stores.
const Format = 1

const formatKey = "format"

// CheckFormat stamps a new store, and refuses one from a later release. The name goes into the error.
func CheckFormat(ctx context.Context, s Store, name string) error {
	version, _, err := Ensure(ctx, s, formatKey, func() ([]byte, error) { return []byte(strconv.Itoa(Format)), nil })
	if err != nil {
		return err
	}
	return host.CheckFormat(name, version, Format)
}
