package calls

import (
	"bytes"
	"strconv"
	"strings"

	"golang.org/x/text/unicode/norm"

	"github.com/qmesh/qmesh/protocol"
)

// maxEscapeDepth is how many layers of escapes are looked through. A path with more is refused.
const maxEscapeDepth = 8

// overlong are the forbidden UTF-8 spellings of "." and the separators, which careless decoders accept.
var overlong = strings.NewReplacer(
	"\xc0\xae", ".", "\xe0\x80\xae", ".", "\xf0\x80\x80\xae", ".", "\xc0\x2e", ".",
	"\xc0\xaf", "/", "\xe0\x80\xaf", "/", "\xf0\x80\x80\xaf", "/", "\xc0\x2f", "/", "\xc1\x9c", "/", "\xe0\x81\x9c", "/",
)

// checkPath refuses a path that some app could take to climb out of its handler's prefix. Nobody knows how an app
// decodes, so it looks for ".." under every decoding that one might apply. The query is the app's own business.
func checkPath(target string) error {
	path, _, _ := strings.Cut(target, "?")
	if path != "" && path[0] != '/' {
		return protocol.Errorf(protocol.InvalidRequest, "the path must start with /")
	}
	for range maxEscapeDepth {
		if !isASCII(path) {
			path = norm.NFKC.String(overlong.Replace(path))
		}
		if climbs(path) {
			break
		}
		decoded := unescape(path)
		if decoded == path {
			return nil
		}
		path = decoded
	}
	return protocol.Errorf(protocol.InvalidRequest, `the path has a ".." segment, which could climb out of the handler's prefix`).
		WithHint("send the path without it")
}

func climbs(path string) bool {
	if !strings.Contains(path, ".") {
		return false
	}
	for segment := range strings.FieldsFuncSeq(path, func(c rune) bool { return c == '/' || c == '\\' }) {
		// Servers cut a segment at a parameter, a fragment or a zero byte, and drop blanks and control characters.
		if end := strings.IndexAny(segment, ";?#\x00"); end >= 0 {
			segment = segment[:end]
		}
		if strings.Map(dropBlank, segment) == ".." {
			return true
		}
	}
	return false
}

func dropBlank(c rune) rune {
	if c <= ' ' {
		return -1
	}
	return c
}

// unescape decodes %XX and %uXXXX, and leaves a malformed escape as it is.
func unescape(path string) string {
	if !strings.Contains(path, "%") {
		return path
	}
	var out bytes.Buffer
	for i := 0; i < len(path); i++ {
		rest := path[i:]
		if path[i] != '%' {
			out.WriteByte(path[i])
		} else if wide, err := hexAfter(strings.ToLower(rest[:min(len(rest), 6)]), "%u", 4); err == nil {
			out.WriteRune(rune(wide))
			i += 5
		} else if narrow, err := hexAfter(rest, "%", 2); err == nil {
			out.WriteByte(byte(narrow))
			i += 2
		} else {
			out.WriteByte(path[i])
		}
	}
	return out.String()
}

func hexAfter(text, prefix string, digits int) (uint64, error) {
	rest, ok := strings.CutPrefix(text, prefix)
	if !ok || len(rest) < digits {
		return 0, strconv.ErrSyntax
	}
	return strconv.ParseUint(rest[:digits], 16, 16)
}

func isASCII(text string) bool {
	for i := range len(text) {
		if text[i] >= 0x80 {
			return false
		}
	}
	return true
}
