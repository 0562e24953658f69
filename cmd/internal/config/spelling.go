package config

import (
	"fmt"
	"slices"
	"strings"
)

func suggest(name string, known []setting) string {
	name = name[:min(len(name), 64)]
	keys := make([]string, len(known))
	for i, s := range known {
		keys[i] = s.key
	}
	if likely, off := nearest(name, keys); off <= max(2, len(name)/3) {
		return fmt.Sprintf("did you mean %q?", likely)
	}
	return "the keys here are " + strings.Join(keys, ", ")
}

// nearest returns the candidate that is the fewest edits from a word, and their number.
func nearest(word string, candidates []string) (string, int) {
	best := slices.MinFunc(candidates, func(a, b string) int { return distance(word, a) - distance(word, b) })
	return best, distance(word, best)
}

// distance counts the single-letter edits between two words.
func distance(a, b string) int {
	row := make([]int, len(b)+1)
	for j := range row {
		row[j] = j
	}
	for i := range len(a) {
		diagonal := row[0]
		row[0]++
		for j := range len(b) {
			replace := diagonal
			if a[i] != b[j] {
				replace++
			}
			diagonal, row[j+1] = row[j+1], min(replace, row[j]+1, row[j+1]+1)
		}
	}
	return row[len(b)]
}
