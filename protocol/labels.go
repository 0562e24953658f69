package protocol

import (
	"maps"
	"slices"
	"strings"
)

// SiteLabel is the one key with a meaning: machines with the same value are one shop, clinic or plant.
const SiteLabel = "site"

// Labels describe a machine. Keys and values are spelt like machine names, and kept in lower case.
type Labels map[string]string

// Site returns the machine's site, or "".
func (l Labels) Site() string { return l[SiteLabel] }

// Normalize returns a copy in lower case, or an error that names the label which is wrong. Nil stays nil.
func (l Labels) Normalize() (Labels, error) {
	if len(l) > MaxLabels {
		return nil, Errorf(TooLarge, "a machine has at most %d labels", MaxLabels)
	}
	normal := maps.Clone(l)
	clear(normal)
	for _, key := range slices.Sorted(maps.Keys(l)) {
		lowKey, value, err := ParseLabel(key + "=" + l[key])
		if _, twice := normal[lowKey]; err == nil && twice {
			err = Errorf(InvalidRequest, "the label %q is given twice, since keys ignore case", lowKey)
		}
		if err != nil {
			return nil, err
		}
		normal[lowKey] = value
	}
	return normal, nil
}

// ParseLabel reads "site=paris".
func ParseLabel(text string) (key, value string, err error) {
	key, value, _ = strings.Cut(text, "=")
	if key, err = labelWord("key", key); err == nil {
		value, err = labelWord("value", value)
	}
	if err != nil {
		return "", "", Errorf(InvalidRequest, "the label %.140q is malformed: %v", text, err).WithHint("a label is KEY=VALUE, such as site=paris")
	}
	return key, value, nil
}

func labelWord(kind, word string) (string, error) {
	return strings.ToLower(word), CheckName(kind, word)
}

// String returns the labels in the order of their keys, with commas between them.
func (l Labels) String() string {
	pairs := make([]string, 0, len(l))
	for _, key := range slices.Sorted(maps.Keys(l)) {
		pairs = append(pairs, key+"="+l[key])
	}
	return strings.Join(pairs, ",")
}
