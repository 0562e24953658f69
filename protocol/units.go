package protocol

import (
	"fmt"
	"math"
	"regexp"
	"strconv"
	"strings"
	"time"
)

const day = 24 * time.Hour

// Duration is a time span as settings and JSON write it: Go's units, and "d" for 24 hours.
type Duration time.Duration

var leadingDays = regexp.MustCompile(`^([0-9]+(?:\.[0-9]+)?)d(.*)$`)

var splitNumber = regexp.MustCompile(`[0-9.] [0-9.]`)

// squeeze drops case and spaces. It keeps them if one splits a number, so that "1 5m" is refused and not read as 15m.
func squeeze(text string) string {
	spaced := strings.ToLower(strings.Join(strings.Fields(text), " "))
	if splitNumber.MatchString(spaced) {
		return spaced
	}
	return strings.ReplaceAll(spaced, " ", "")
}

// ParseDuration reads "30s", "1h30m" or "45d". It refuses a bare number, whose unit would be a guess.
func ParseDuration(text string) (Duration, error) {
	rest := squeeze(text)
	if n, err := strconv.ParseUint(rest, 10, 64); err == nil && n != 0 {
		return 0, fmt.Errorf("%q has no unit: write %ds for seconds, or use ms, m, h or d", text, n)
	}
	var days float64
	if match := leadingDays.FindStringSubmatch(rest); match != nil {
		days, _ = strconv.ParseFloat(match[1], 64) // digits alone; an overflow gives +Inf, which fails below
		rest = "0s" + match[2]
	}
	span, err := time.ParseDuration(rest)
	const century = 36500 * day
	if err != nil || span < 0 || days*float64(day)+float64(span) > float64(century) {
		return 0, fmt.Errorf("%.40q is not a duration between 0s and 36500d, such as 500ms, 30s, 1h30m or 45d", text)
	}
	return Duration(time.Duration(days*float64(day)) + span), nil
}

// String returns a short form that ParseDuration reads.
func (d Duration) String() string {
	span := time.Duration(d)
	if span > day && span%day == 0 {
		return fmt.Sprintf("%dd", span/day)
	}
	text := span.String()
	if strings.HasSuffix(text, "m0s") {
		text = strings.TrimSuffix(text, "0s")
	}
	if strings.HasSuffix(text, "h0m") {
		text = strings.TrimSuffix(text, "0m")
	}
	return text
}

// MarshalText implements encoding.TextMarshaler.
func (d Duration) MarshalText() ([]byte, error) { return []byte(d.String()), nil }

// UnmarshalText implements encoding.TextUnmarshaler. Empty text is zero.
func (d *Duration) UnmarshalText(text []byte) (err error) {
	*d = 0
	if len(text) > 0 {
		*d, err = ParseDuration(string(text))
	}
	return err
}

// Size is a number of bytes as settings write it.
type Size int

var (
	sizeSyntax = regexp.MustCompile(`^([0-9]+)([a-z]*)$`)
	sizeUnits  = map[string]int{"": 1, "b": 1, "kib": 1 << 10, "mib": 1 << 20, "gib": 1 << 30, "kb": 1e3, "mb": 1e6, "gb": 1e9}
)

// ParseSize reads "4096", "10KiB" or "10MB". It refuses "10M", which could mean either.
func ParseSize(text string) (Size, error) {
	if match := sizeSyntax.FindStringSubmatch(squeeze(text)); match != nil {
		n, err := strconv.Atoi(match[1])
		if unit := sizeUnits[match[2]]; err == nil && unit > 0 && n <= min(math.MaxInt, 1<<40-1)/unit {
			return Size(n * unit), nil
		}
	}
	return 0, fmt.Errorf("%.40q is not a size below 1024GiB, such as 4096, 10KiB or 10MiB", text)
}

// String returns the shortest exact form that ParseSize reads.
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
	*s, err = ParseSize(string(text))
	return err
}

// AtLeast returns an error if d is shorter than least.
func (d Duration) AtLeast(least time.Duration) error {
	if time.Duration(d) < least {
		return fmt.Errorf("%v is too short: it must be at least %v", d, Duration(least))
	}
	return nil
}
