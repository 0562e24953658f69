package protocol

import (
	"bytes"
	"errors"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

// DecodeText returns what a person saved, as UTF-8 with plain newlines. It takes UTF-16 and byte-order marks, and
// refuses a legacy code page, whose meaning would be a guess.
func DecodeText(saved []byte) ([]byte, error) {
	// Settings, JSON and tokens start with an ASCII character, so a zero beside it shows UTF-16 that has no mark.
	unmarked := encoding.Nop
	switch {
	case len(saved) >= 2 && saved[0] == 0:
		unmarked = unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)
	case len(saved) >= 2 && saved[1] == 0:
		unmarked = unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)
	}
	text, _, err := transform.Bytes(unicode.BOMOverride(unmarked.NewDecoder()), saved)
	if err != nil || !utf8.Valid(text) || bytes.IndexByte(text, 0) >= 0 {
		return nil, errors.New("the text is neither UTF-8 nor UTF-16: save it as UTF-8")
	}
	text = bytes.ReplaceAll(text, []byte("\r\n"), []byte("\n"))
	return bytes.ReplaceAll(text, []byte("\r"), []byte("\n")), nil
}

// Clip returns at most limit bytes of text, as valid UTF-8, which CBOR requires of a string. The result shares no
// memory with text, so keeping it does not keep a huge frame alive.
func Clip(text string, limit int) string {
	return strings.Clone(strings.ToValidUTF8(text[:min(len(text), limit)], "?"))
}
