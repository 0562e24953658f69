package pki

import (
	"errors"
	"strings"
)

// Bech32, as BIP 173 specifies it.
const (
	bech32Alphabet  = "qpzry9x8gf2tvdw0s3jn54khce6mua7l"
	bech32Checksum  = 6
	bech32MaxLength = 90
)

var errBech32 = errors.New("mistyped or cut short")

func bech32Polymod(prefix string, groups []byte) uint32 {
	sum := uint32(1)
	feed := func(group byte) {
		top := sum >> 25
		sum = sum&0x1ffffff<<5 ^ uint32(group)
		for bit, generator := range [...]uint32{0x3b6a57b2, 0x26508e6d, 0x1ea119fa, 0x3d4233dd, 0x2a1462b3} {
			if top>>bit&1 == 1 {
				sum ^= generator
			}
		}
	}
	for i := range len(prefix) {
		feed(prefix[i] >> 5)
	}
	feed(0)
	for i := range len(prefix) {
		feed(prefix[i] & 31)
	}
	for _, group := range groups {
		feed(group)
	}
	return sum
}

// regroup cuts the same bits into groups of another width, and pads the last with zeros.
func regroup(in []byte, from, to uint) []byte {
	var out []byte
	var held, bits uint
	for _, group := range in {
		held = held<<from | uint(group)
		for bits += from; bits >= to; bits -= to {
			out = append(out, byte(held>>(bits-to)&(1<<to-1)))
		}
	}
	if bits > 0 {
		out = append(out, byte(held<<(to-bits)&(1<<to-1)))
	}
	return out
}

func bech32Encode(prefix string, data []byte) string {
	groups := append(regroup(data, 8, 5), make([]byte, bech32Checksum)...)
	sum := bech32Polymod(prefix, groups) ^ 1
	for i := range bech32Checksum {
		groups[len(groups)-1-i] = byte(sum >> (5 * i) & 31)
	}
	for i, group := range groups {
		groups[i] = bech32Alphabet[group]
	}
	return prefix + "1" + string(groups)
}

// bech32Decode returns exactly size bytes. Encoding them again checks prefix, checksum and padding in one step.
func bech32Decode(prefix, text string, size int) ([]byte, error) {
	lower := strings.ToLower(text)
	if len(text) > bech32MaxLength || len(lower) != len(text) || text != lower && text != strings.ToUpper(text) {
		return nil, errBech32
	}
	groups := []byte(strings.TrimPrefix(lower, prefix+"1"))
	for i, c := range groups {
		groups[i] = byte(strings.IndexByte(bech32Alphabet, c) & 31)
	}
	data := regroup(groups, 5, 8)
	if len(data) < size || bech32Encode(prefix, data[:size]) != lower {
		return nil, errBech32
	}
	return data[:size], nil
}
