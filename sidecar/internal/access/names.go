package access

import (
	"os/user"
	"strconv"
	"sync"
	"time"
)

const (
	// nameLife is how soon a change to the system's users and groups shows.
	nameLife = 5 * time.Second
	maxNames = 4096
)

// names looks up users and groups, which means reading a file, and so remembers them for a moment.
type names struct {
	mu    sync.Mutex
	known map[nameKey]name
}

type nameKey struct {
	id    uint32
	group bool
}

// name is the number again where the system has none.
type name struct {
	name, number string
	looked       time.Time
}

func (n name) is(written string) bool { return written == n.name || written == n.number }

func (n *names) user(uid uint32) name  { return n.lookUp(nameKey{id: uid}) }
func (n *names) group(gid uint32) name { return n.lookUp(nameKey{id: gid, group: true}) }

func (n *names) lookUp(key nameKey) name {
	n.mu.Lock()
	defer n.mu.Unlock()
	if found, ok := n.known[key]; ok && time.Since(found.looked) < nameLife {
		return found
	}
	number := strconv.FormatUint(uint64(key.id), 10)
	found := name{name: number, number: number, looked: time.Now()}
	if !key.group {
		if u, err := user.LookupId(number); err == nil {
			found.name = u.Username
		}
	} else if g, err := user.LookupGroupId(number); err == nil {
		found.name = g.Name
	}
	if n.known == nil || len(n.known) >= maxNames {
		n.known = make(map[nameKey]name)
	}
	n.known[key] = found
	return found
}
