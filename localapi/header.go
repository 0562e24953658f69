package localapi

import (
	"net/http"
	"strings"

	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/http1"
)

func encodeHeader(header http.Header) ([]byte, error) {
	var block http1.Header
	for name, values := range header {
		if strings.ContainsAny(name, ":\r\n") {
			return nil, protocol.Errorf(protocol.InvalidRequest, "the header name %.40q is malformed", name)
		}
		for _, value := range values {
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
		name, value, _ := strings.Cut(strings.TrimSuffix(line, "\r\n"), ": ")
		name, values = http.CanonicalHeaderKey(name), append(values, value)
		if n := len(values); header[name] == nil {
			header[name] = values[n-1 : n : n]
		} else {
			header[name] = append(header[name], value)
		}
	}
	return header
}
