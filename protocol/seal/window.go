package seal

import "github.com/qmesh/qmesh/protocol"

// windowSize is how far calls may overtake each other.
const windowSize = 2 * protocol.MaxCallsOut

// window remembers which of the latest numbers have come.
type window struct {
	highest uint64
	bits    [windowSize / 64]uint64
}

// admit accepts each number once. Of one that is too old it cannot tell, so that call needs new keys.
func (w *window) admit(number uint64) error {
	switch {
	case number > w.highest && number-w.highest >= windowSize:
		w.highest, w.bits = number, [len(w.bits)]uint64{}
	case number > w.highest:
		for w.highest < number {
			w.highest++
			w.bits[w.highest%windowSize/64] &^= 1 << (w.highest % 64)
		}
	case w.highest-number >= windowSize:
		return ErrUnknownKeys
	}
	word, bit := &w.bits[number%windowSize/64], uint64(1)<<(number%64)
	if *word&bit != 0 {
		return ErrReplayed
	}
	*word |= bit
	return nil
}
