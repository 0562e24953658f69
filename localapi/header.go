package localapi

import (
	"net/http"
	"strings"
	"unicode/utf8"

	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/http1"
)

// checkHead returns the encoded header. It refuses here what would end the connection that other calls share, or
// would look like a broken one.
func (r *Request) checkHead() ([]byte, error) {
	header, err := encodeHeader(r.Header)
	switch {
	case err != nil:
		return nil, err
	case len(r.Path)+len(r.Target)+len(r.Message)+len(r.Method)+len(header) > protocol.MaxHeadSize:
		return nil, errHeadTooLarge()
	case !utf8.ValidString(r.Target):
		return nil, protocol.Errorf(protocol.InvalidTarget, "the target is not UTF-8")
	case !utf8.ValidString(r.Message) || !utf8.ValidString(r.Method):
		return nil, protocol.Errorf(protocol.InvalidRequest, "the message type or the method is not UTF-8")
	case hasControl(r.Path) || strings.ContainsAny(r.Path, " \t"):
		return nil, protocol.Errorf(protocol.InvalidRequest, "the path has a space or a control character that is not escaped")
	}
	return header, nil
}

func hasControl(text string) bool {
	return strings.ContainsFunc(text, func(r rune) bool { return r < ' ' && r != '\t' || r == 0x7f })
}

func encodeHeader(header http.Header) ([]byte, error) {
	var block http1.Header
	for name, values := range header {
		if name == "" || strings.ContainsAny(name, ": \t") || hasControl(name) {
			return nil, protocol.Errorf(protocol.InvalidRequest, "the header name %.40q is malformed", name)
		}
		for _, value := range values {
			if hasControl(value) {
				return nil, protocol.Errorf(protocol.InvalidRequest, "the header %.40q has a control character", name)
			}
			block = block.Add(name, value)
		}
	}
	if len(block) > protocol.MaxHeadSize {
		return nil, errHeadTooLarge()
	}
	return block, nil
}

func errHeadTooLarge() error {
	return protocol.Errorf(protocol.TooLarge, "the headers are larger than %v", protocol.Size(protocol.MaxHeadSize))
}

// decodeHeader cuts one string into all names and values, which saves an allocation for each.
func decodeHeader(block []byte) http.Header {
	text := string(block)
	count := strings.Count(text, "\n")
	header, values := make(http.Header, count), make([]string, 0, count)
	for line := range strings.Lines(text) {
		name, value, _ := strings.Cut(strings.TrimSuffix(line, "\r\n"), ":")
		values = append(values, strings.TrimPrefix(value, " "))
		own := values[len(values)-1 : len(values) : len(values)]
		switch name {
		case HeaderFrom, HeaderApp, HeaderRole, HeaderDevice, HeaderMessage, HeaderRequestID: // which only the sidecar sets, and once
			header[name] = own
		default:
			if name = http.CanonicalHeaderKey(name); header[name] != nil {
				own = append(header[name], own...)
			}
			header[name] = own
		}
	}
	return header
}
