package protocol

import (
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"time"
)

const day = 24 * time.Hour

// Duration is a time span as settings and JSON write it: Go's units, and "d" for 24 hours.
type Duration time.Duration

var leadingDays = regexp.MustCompile(`^([0-9]+(?:\.[0-9]+)?)d(.*)$`)

var calendarUnit = regexp.MustCompile(`^[0-9.]+(w|mo|y)`)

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
	if calendarUnit.MatchString(rest) {
		return 0, fmt.Errorf("%.40q is not a duration: write weeks, months and years in days, such as 7d, 30d or 365d", text)
	}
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

// AtLeast returns an error if d is shorter than least.
func (d Duration) AtLeast(least time.Duration) error {
	if time.Duration(d) < least {
		return fmt.Errorf("%v is too short: it must be at least %v", d, Duration(least))
	}
	return nil
}

// LongDuration is a Duration of the kind that people count in days, so that they may mean months by "M".
type LongDuration Duration

var leadingMonths = regexp.MustCompile(`^\+?([0-9.]+)M($|[^sS])`)

// UnmarshalText reads what Duration does, but refuses "3M", which Duration takes for minutes.
func (d *LongDuration) UnmarshalText(text []byte) error {
	if match := leadingMonths.FindStringSubmatch(strings.Join(strings.Fields(string(text)), "")); match != nil {
		if n, err := strconv.ParseFloat(match[1], 64); err == nil {
			return fmt.Errorf("%.40q is ambiguous: write %.10gd if it means months, or %.10gm if it means minutes", text, 30*n, n)
		}
	}
	return (*Duration)(d).UnmarshalText(text)
}
