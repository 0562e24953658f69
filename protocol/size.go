package protocol

import (
	"fmt"
	"math"
	"math/big"
	"regexp"
	"strings"
)

// Size is a number of bytes as settings write it.
type Size int

var (
	sizeSyntax = regexp.MustCompile(`^([0-9]{1,20}|[0-9]{0,20}\.[0-9]{1,20})([a-z]*)$`)
	sizeUnits  = map[string]int64{
		"": 1, "b": 1, "kb": 1e3, "mb": 1e6, "gb": 1e9,
		"kib": 1 << 10, "mib": 1 << 20, "gib": 1 << 30, "ki": 1 << 10, "mi": 1 << 20, "gi": 1 << 30,
	}
)

// parseSize reads "4096", "1.5MiB" or "10MB", and rounds down to a byte. It refuses "10M", which could mean either.
func parseSize(text string) (Size, error) {
	if match := sizeSyntax.FindStringSubmatch(squeeze(text)); match != nil {
		number, _ := new(big.Rat).SetString(match[1]) // the syntax leaves it nothing to refuse
		switch unit := sizeUnits[match[2]]; {
		case unit == 0 && sizeUnits[match[2]+"ib"] > 0:
			return 0, fmt.Errorf("%.40q is ambiguous: write %[2]s%[3]siB or %[2]s%[3]sB", text, match[1], strings.ToUpper(match[2]))
		case unit > 1 || unit == 1 && !strings.Contains(match[1], "."): // 1.000 bytes may be a thousand
			size := new(big.Int).Mul(number.Num(), big.NewInt(unit))
			if size.Quo(size, number.Denom()); size.Cmp(big.NewInt(min(math.MaxInt, 1<<40-1))) <= 0 {
				return Size(size.Int64()), nil
			}
		}
	}
	if strings.Contains(text, ",") {
		return 0, fmt.Errorf("%.40q has a comma: write a size with a point or with none, such as 1.5MiB or 1500KiB", text)
	}
	return 0, fmt.Errorf("%.40q is not a size below 1024GiB, such as 4096, 10KiB or 1.5MiB", text)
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
