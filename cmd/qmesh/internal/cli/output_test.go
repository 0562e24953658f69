package cli

import (
	"slices"
	"testing"
)

type writes []string

func (w *writes) Write(p []byte) (int, error) {
	*w = append(*w, string(p))
	return len(p), nil
}

func TestATableIsWrittenAtOnce(t *testing.T) {
	var got writes
	err := (&cli{out: &got}).table([][]string{{"NAME", "ROLES"}, {"ann", ""}})
	if want := (writes{"NAME  ROLES\nann   -\n"}); err != nil || !slices.Equal(got, want) {
		t.Errorf("got %q and %v, want %q", got, err, want)
	}
}
