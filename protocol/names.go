package protocol

import "strings"

// CheckName returns InvalidRequest unless name may name a machine, device, device type or role. The kind, such as
// "device name", goes into the error.
func CheckName(kind, name string) error {
	return checkWord(kind, name, MaxNameLength, "._-")
}

// CheckMessage returns InvalidRequest unless message may be a message type.
func CheckMessage(message string) error {
	return checkWord("message type", message, MaxMessageLength, "._-/")
}

// MachineName returns the one spelling of a machine's name, which ignores case.
func MachineName(name string) (string, error) {
	if err := CheckName("machine name", name); err != nil {
		return "", err
	}
	return strings.ToLower(name), nil
}

func checkWord(kind, word string, limit int, punctuation string) error {
	if word == "" {
		return Errorf(InvalidRequest, "the %s is missing", kind)
	}
	if len(word) > limit {
		return Errorf(InvalidRequest, "the %s %.20q... is longer than %d bytes", kind, word, limit)
	}
	for i := range len(word) {
		c := word[i]
		alphanumeric := 'a' <= c && c <= 'z' || 'A' <= c && c <= 'Z' || '0' <= c && c <= '9'
		if !alphanumeric && (i == 0 || strings.IndexByte(punctuation, c) < 0) {
			return Errorf(InvalidRequest, "the %s %q must start with a letter or digit, and use only those and %q",
				kind, word, punctuation)
		}
	}
	return nil
}
