package access

import (
	"testing"

	"github.com/qmesh/qmesh/localapi/server"
)

func TestAContainerDoesNotOwnWhatTheHostsUserMade(t *testing.T) {
	t.Parallel()
	user, contained := server.App{UID: 1000}, server.App{UID: 1000, Container: true}
	if !OwnerOf(user).Admits(user) || !OwnerOf(contained).Admits(contained) {
		t.Error("an app is not its own owner")
	}
	if OwnerOf(user).Admits(contained) || OwnerOf(user).Same(OwnerOf(contained)) {
		t.Error("the container passes for the host's user")
	}
}
