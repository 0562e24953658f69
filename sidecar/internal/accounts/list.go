package accounts

import (
	"slices"
	"strings"

	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/localapi/server"
)

// List returns every account to a privileged app. Any other sees those that its user has made, and that of its login.
func (b *Book) List(app server.App) []localapi.Account {
	b.mu.Lock()
	defer b.mu.Unlock()
	list := []localapi.Account{}
	for _, a := range b.accounts {
		if app.Privileged || a.Maker == makerOf(app) || app.Login != nil && app.Login.AccountID == a.ID {
			list = append(list, b.describe(a))
		}
	}
	slices.SortFunc(list, func(a, b localapi.Account) int { return strings.Compare(a.Name, b.Name) })
	return list
}
