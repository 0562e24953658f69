package store

import (
	"context"
	"slices"

	"github.com/qmesh/qmesh/protocol"
)

// priority says how much of a store's last room a commit may take. The lower ones are refused first.
type priority int

const (
	bulk priority = iota - 1
	everyday
	vital
)

type priorityKey struct{}

// Vital marks the commits made under the context as ones that take access away, or that an operator needs on the way
// there. They may use all the room that a store keeps.
func Vital(ctx context.Context) context.Context { return context.WithValue(ctx, priorityKey{}, vital) }

// Bulk marks them, unless they are vital, as the data of apps, which may use none of it. They fail with TooLarge.
func Bulk(ctx context.Context) context.Context {
	if ctx.Value(priorityKey{}) != nil {
		return ctx
	}
	return context.WithValue(ctx, priorityKey{}, bulk)
}

// priorityOf lets deletions through, since they are how room comes back.
func priorityOf(ctx context.Context, changes []Change) priority {
	if !slices.ContainsFunc(changes, func(change Change) bool { return change.Value != nil }) {
		return vital
	}
	marked, _ := ctx.Value(priorityKey{}).(priority)
	return marked
}

// refusal is the code for a commit that finds no room.
func (p priority) refusal() protocol.Code {
	if p == bulk {
		return protocol.TooLarge
	}
	return protocol.BrokerUnreachable
}

// State says which commits a store can take.
type State string

// The states.
const (
	Sound   State = "ok"
	Low     State = "low"     // it takes all but the bulk
	Full    State = "full"    // it lives on the room that it has kept, or has none
	Failing State = "failing" // its last write failed
)

// States lists them.
var States = []State{Sound, Low, Full, Failing}

// Health is a store's state, with the cause of any but Sound.
type Health struct {
	State State
	Cause *protocol.Error
}

// Fault returns the cause if the store needs a person now.
func (h Health) Fault() error {
	if h.State == Full || h.State == Failing {
		return h.Cause
	}
	return nil
}
