package protocol

import "strings"

// Selector picks machines by their labels. It is terms with commas between them, all of which must hold: "k=v", "k!=v",
// "k" and "!k". The value "$k" is the calling machine's own label. The zero value stands for no selector, and so picks
// every machine; any other comes from ParseSelector.
type Selector string

// term is one condition.
type term struct {
	key, value string // no value asks only whether there is the key
	negated    bool
}

func splitTerm(text string) (t term, compares bool) {
	if t.key, t.value, compares = strings.Cut(text, "="); compares {
		t.key, t.negated = strings.CutSuffix(t.key, "!")
	} else {
		t.key, t.negated = strings.CutPrefix(t.key, "!")
	}
	return t, compares
}

// ParseSelector returns the one spelling of a selector, or an error that names the term which is wrong. Empty text is
// an error, so that a value which got lost never picks every machine.
func ParseSelector(text string) (Selector, error) {
	const hint = "a selector is terms such as site=paris, site!=$site, canary and !retired, with commas between them"
	if strings.TrimSpace(text) == "" {
		return "", Errorf(InvalidRequest, "the selector is empty").WithHint(hint)
	}
	if strings.Count(text, ",") >= MaxSelectorTerms {
		return "", Errorf(TooLarge, "a selector has at most %d terms", MaxSelectorTerms)
	}
	var terms []string
	for written := range strings.SplitSeq(text, ",") {
		written = strings.TrimSpace(written)
		normal, err := normalTerm(written)
		if err != nil {
			return "", Errorf(InvalidRequest, "the selector's term %.140q is malformed: %v", written, err).WithHint(hint)
		}
		terms = append(terms, normal)
	}
	return Selector(strings.Join(terms, ",")), nil
}

func normalTerm(text string) (string, error) {
	t, compares := splitTerm(text)
	key, err := labelWord("key", strings.TrimSpace(t.key))
	not := ""
	if t.negated {
		not = "!"
	}
	if err != nil || !compares {
		return not + key, err
	}
	value := strings.TrimSpace(t.value)
	return key + not + "=" + strings.ToLower(value), CheckName("value", strings.TrimPrefix(value, "$"))
}

// UnmarshalText implements encoding.TextUnmarshaler.
func (s *Selector) UnmarshalText(text []byte) (err error) {
	*s, err = ParseSelector(string(text))
	return err
}

// Matches reports whether it picks a machine with these labels, for a caller with those. A term that needs a label
// which the caller lacks matches nothing, also if it is negated.
func (s Selector) Matches(labels, caller Labels) bool {
	for rest := string(s); rest != ""; {
		var text string
		text, rest, _ = strings.Cut(rest, ",")
		t, compares := splitTerm(text)
		value, holds := labels[t.key]
		if own, relative := strings.CutPrefix(t.value, "$"); relative {
			if t.value = caller[own]; t.value == "" {
				return false
			}
		}
		if compares {
			holds = holds && value == t.value
		}
		if holds == t.negated {
			return false
		}
	}
	return true
}

// IsRelative reports whether it uses a label of the caller's.
func (s Selector) IsRelative() bool { return strings.Contains(string(s), "$") }
