package readbuf

import (
	"bytes"
	"math"
	"testing"
)

func TestTheBufferIsLargeOnlyWhileDataFlows(t *testing.T) {
	t.Parallel()
	var b Buffer
	source := bytes.NewReader(make([]byte, small+Large+10))
	for i, step := range []struct {
		limit int64
		want  int
		large bool
	}{{math.MaxInt64, small, false}, {math.MaxInt64, Large, true}, {3, 3, true}, {math.MaxInt64, 7, false}} {
		piece, err := b.Read(source, step.limit)
		if err != nil || len(piece) != step.want || (b.large != nil) != step.large {
			t.Fatalf("read %d: got %d bytes, error %v, large %v; want %+v", i, len(piece), err, b.large != nil, step)
		}
	}
}
