package console

import (
	"fmt"
	"net/netip"
	"strconv"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/qmesh/qmesh/localapi"
)

// ago says roughly how far a time is from now, in either direction.
func ago(at time.Time) string {
	span := time.Since(at)
	count, unit := span.Abs().Round(time.Minute)/time.Minute, "min"
	switch {
	case count == 0:
		return "just now"
	case span.Abs() >= 48*time.Hour:
		count, unit = span.Abs().Round(24*time.Hour)/(24*time.Hour), "days"
	case span.Abs() >= 2*time.Hour:
		count, unit = span.Abs().Round(time.Hour)/time.Hour, "hours"
	}
	if span < 0 {
		return fmt.Sprintf("in %d %s", count, unit)
	}
	return fmt.Sprintf("%d %s ago", count, unit)
}

// grouped sets the thousands apart.
func grouped[N int | int64](number N) string {
	digits := strconv.FormatInt(int64(number), 10)
	for at := len(digits) - 3; at > 0; at -= 3 {
		digits = digits[:at] + "," + digits[at:]
	}
	return digits
}

func counted(count int, noun string) string {
	if count != 1 {
		noun += "s"
	}
	return grouped(count) + " " + noun
}

func unhealthy(device localapi.MeshDevice) bool { return device.Healthy != nil && !*device.Healthy }

func byteSize(bytes int64) string {
	size, units := float64(bytes), []string{"B", "KiB", "MiB", "GiB"}
	for size >= 1024 && len(units) > 1 {
		size, units = size/1024, units[1:]
	}
	return strings.TrimSuffix(strconv.FormatFloat(size, 'f', 1, 64), ".0") + " " + units[0]
}

func hostOf(address string) string {
	if parsed, err := netip.ParseAddrPort(address); err == nil {
		return parsed.Addr().Unmap().String()
	}
	return address
}

// sentence gives an error's text its capital and its full stop.
func sentence(text string) string {
	first, size := utf8.DecodeRuneInString(text)
	if word, _, _ := strings.Cut(text, " "); strings.ContainsFunc(word, func(r rune) bool { return !unicode.IsLetter(r) && r != ',' }) {
		return text + "." // it starts with a name
	}
	return string(unicode.ToUpper(first)) + text[size:] + "."
}
