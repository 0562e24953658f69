package policy

import (
	"errors"
	"strings"

	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/keyring"
)

// pattern stands for message types, logs or secrets: its start alone, anything after that, or a label's value after it.
type pattern struct {
	start string
	open  bool
	label string
}

type patterns []pattern

func parsePattern(text string) (p pattern, err error) {
	start, label, relative := strings.Cut(text, "$")
	if !relative {
		if p.start, p.open = strings.CutSuffix(text, "*"); text != "*" && protocol.CheckMessage(p.start) != nil {
			err = errors.New("write a message type, or its start and a final *")
		}
		return p, err
	}
	p.start, p.label = start, strings.ToLower(label)
	if !isStored(start) || protocol.CheckMessage(start) != nil || protocol.CheckName("key", label) != nil {
		err = errors.New("a label such as $site may only end a pattern for logs or secrets, as in log/sales-$site")
	} else if rest, ok := strings.CutPrefix(p.label, protocol.SiteLabel); ok && strings.IndexAny(rest, "-_.") == 0 {
		// It could be a key of its own, and is far more often meant as the site with more behind it.
		err = errors.New("$site may only end a pattern: write log/sales-jan-$site, and not log/sales-$site-jan")
	}
	return p, err
}

// isAdmin reports whether a message type or pattern belongs to the admin API.
func isAdmin(message string) bool { return strings.HasPrefix(message, adminPrefix) }

// isStored reports whether a name or pattern is that of a log or a secret.
func isStored(name string) bool {
	return strings.HasPrefix(name, string(keyring.Logs)) || strings.HasPrefix(name, string(keyring.Secrets))
}

// cover also works on a message that is itself a pattern, and then says whether all that it matches is covered.
func (ps patterns) cover(message string, own protocol.Labels) bool {
	for _, p := range ps {
		if p.covers(message, own) {
			return true
		}
	}
	return false
}

func (p pattern) covers(message string, own protocol.Labels) bool {
	rest, ok := strings.CutPrefix(message, p.start)
	switch {
	case !ok:
		return false
	case p.open:
		return isAdmin(p.start) == isAdmin(message)
	case p.label != "":
		return rest != "" && rest == own[p.label]
	}
	return rest == ""
}
