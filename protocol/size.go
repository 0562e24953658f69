package protocol

import (
	"fmt"
	"math"
	"regexp"
	"strconv"
)

// Size is a number of bytes as settings write it.
type Size int

var (
	sizeSyntax = regexp.MustCompile(`^([0-9]+)([a-z]*)$`)
	sizeUnits  = map[string]int{"": 1, "b": 1, "kib": 1 << 10, "mib": 1 << 20, "gib": 1 << 30, "kb": 1e3, "mb": 1e6, "gb": 1e9}
)

// parseSize reads "4096", "10KiB" or "10MB". It refuses "10M", which could mean either.
func parseSize(text string) (Size, error) {
	if match := sizeSyntax.FindStringSubmatch(squeeze(text)); match != nil {
		n, err := strconv.Atoi(match[1])
		if unit := sizeUnits[match[2]]; err == nil && unit > 0 && n <= min(math.MaxInt, 1<<40-1)/unit {
			return Size(n * unit), nil
		}
	}
	return 0, fmt.Errorf("%.40q is not a size below 1024GiB, such as 4096, 10KiB or 10MiB", text)
}

// String returns the shortest exact form that parseSize reads.
func (s Size) String() string {
	switch {
	case s > 0 && s%(1<<30) == 0:
		return fmt.Sprintf("%dGiB", s>>30)
	case s > 0 && s%(1<<20) == 0:
		return fmt.Sprintf("%dMiB", s>>20)
	case s > 0 && s%(1<<10) == 0:
		return fmt.Sprintf("%dKiB", s>>10)
	}
	return fmt.Sprintf("%dB", int(s))
}

// UnmarshalText implements encoding.TextUnmarshaler.
func (s *Size) UnmarshalText(text []byte) (err error) {
	*s, err = parseSize(string(text))
	return err
}
