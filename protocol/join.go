package protocol

import (
	"encoding/hex"
	"net"
	"net/netip"
	"net/url"
	"regexp"
	"strconv"
	"strings"
	"unicode/utf8"
)

// DefaultPort is where a broker listens, for UDP and TCP alike.
const DefaultPort = "4433"

const joinScheme = "qmesh"

// Join is all that a machine needs to enrol. Token and Pin may be empty.
type Join struct {
	Broker string // host:port
	Token  string
	Pin    string // sha256:HEX
}

// ParseJoin reads a join link or a broker's address, as ParseBroker takes it. Its errors never repeat the token.
func ParseJoin(text string) (Join, error) {
	text = strings.Trim(Unquote(text), " \t\r\n\ufeff\u00a0\u200b\"'<>")
	if !strings.Contains(text, "://") || webScheme.MatchString(text) {
		broker, err := ParseBroker(text, DefaultPort)
		return Join{Broker: broker}, err
	}
	// Mail and terminals wrap long lines, and no part of a link holds white space.
	link, err := url.Parse(strings.Join(strings.Fields(text), ""))
	if err != nil || link.Scheme != joinScheme || strings.Trim(link.Path, "/") != "" {
		return Join{}, Errorf(InvalidRequest, "this is not a join link, which reads qmesh://TOKEN@HOST:PORT?pin=sha256:HEX").
			WithHint("on the broker, make one with: qmesh admin token create; for a code, give HOST or HOST:PORT alone")
	}
	join := Join{Token: link.User.Username()}
	if rest, ok := link.User.Password(); ok {
		join.Token += ":" + rest
	}
	if !utf8.ValidString(join.Token) {
		return Join{}, Errorf(InvalidRequest, "the join link's token is not text").WithHint("copy the link again")
	}
	if link.User == nil && link.RawQuery == "" && !strings.ContainsAny(link.Host, ".:") {
		// What is left of a link that was cut before its @ is the token, which must not go to DNS.
		return Join{}, Errorf(InvalidRequest, "the join link is cut short").WithHint("copy the whole link")
	}
	if join.Broker, err = ParseAddress(link.Host, DefaultPort); err != nil {
		return Join{}, err
	}
	if link.RawQuery == "" && !link.ForceQuery {
		return join, nil
	}
	// A link that was cut or mangled must not pass for one without a pin.
	query, err := url.ParseQuery(strings.ToLower(strings.TrimRight(link.RawQuery, sentenceEnd)))
	if err != nil || len(query["pin"]) != 1 {
		return Join{}, Errorf(InvalidRequest, "the join link must end in ?pin=sha256:HEX").WithHint("copy the whole link")
	}
	if join.Pin, err = ParsePin(query.Get("pin")); err != nil {
		return Join{}, err
	}
	return join, nil
}

// Link returns the join link, which is as secret as the token.
func (j Join) Link() string {
	link := url.URL{Scheme: joinScheme, Host: j.Broker}
	if j.Token != "" {
		link.User = url.User(j.Token)
	}
	if j.Pin != "" {
		link.RawQuery = "pin=" + j.Pin
	}
	return link.String()
}

// ParsePin returns the one spelling of a pin: "sha256:" and 64 hex digits in lower case.
func ParsePin(text string) (string, error) {
	pin := strings.ToLower(strings.TrimRight(Unquote(text), sentenceEnd))
	digits, ok := strings.CutPrefix(pin, "sha256:")
	if sum, err := hex.DecodeString(digits); !ok || err != nil || len(sum) != 32 {
		return "", Errorf(InvalidRequest, "the pin must be sha256: followed by 64 hex digits").
			WithHint("copy it whole from the end of a join link")
	}
	return pin, nil
}

var webScheme = regexp.MustCompile(`^(?i)https?://`)

// ParseBroker is ParseAddress for a broker, whose console shares its port. So it also takes the URL of a page there,
// in which no port means 443, as it does to a browser.
func ParseBroker(text, defaultPort string) (string, error) {
	text = strings.TrimSpace(text)
	if !webScheme.MatchString(text) {
		return ParseAddress(strings.TrimSuffix(text, "/"), defaultPort)
	}
	// A token or a pin must not be dropped in silence.
	page, err := url.Parse(text)
	if err != nil || strings.ContainsAny(text, "@?") {
		return "", Errorf(InvalidRequest, "a broker's URL reads https://HOST:PORT, with no @ or ?").WithHint("a join link starts with qmesh://")
	}
	if page.Scheme == "https" {
		defaultPort = "443"
	}
	return ParseAddress(page.Host, defaultPort)
}

var hostSyntax = regexp.MustCompile(`^[a-z0-9_][a-z0-9._-]{0,252}$`)

// ParseAddress returns host:port for a name, an IPv4 address or an IPv6 address, with or without a port.
func ParseAddress(text, defaultPort string) (string, error) {
	text = strings.TrimSpace(text)
	if strings.ContainsAny(text, "@/") {
		return "", Errorf(InvalidRequest, "an address is HOST or HOST:PORT, with no @ or /").
			WithHint("a join link starts with qmesh://")
	}
	host, port, err := net.SplitHostPort(text)
	if err != nil {
		host, port = strings.TrimSuffix(strings.TrimPrefix(text, "["), "]"), defaultPort
	}
	number, err := strconv.ParseUint(port, 10, 16)
	if err != nil || number == 0 {
		return "", Errorf(InvalidRequest, "the port of %.80q must be a number from 1 to 65535", text)
	}
	if ip, err := netip.ParseAddr(host); err == nil && (ip.Zone() == "" || CheckName("zone", ip.Zone()) == nil) {
		host = ip.String()
	} else if host = strings.ToLower(host); !hostSyntax.MatchString(host) {
		return "", Errorf(InvalidRequest, "%.80q is not an address such as hub.example.com:4433 or [2001:db8::1]:4433", text)
	}
	return net.JoinHostPort(host, strconv.FormatUint(number, 10)), nil
}
