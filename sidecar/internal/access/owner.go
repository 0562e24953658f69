package access

import "github.com/qmesh/qmesh/localapi/server"

// Owner is an unprivileged app, as it is remembered with what it has made. A nil Owner is any privileged one.
type Owner struct {
	UID       uint32   `cbor:"1,keyasint"`
	Groups    []uint32 `cbor:"2,keyasint,omitempty"`
	AccountID string   `cbor:"3,keyasint,omitempty"`
	// TrustedAccount is the account's name, if rules may go by it.
	TrustedAccount string `cbor:"4,keyasint,omitempty"`
	// Container keeps a container, whose root can take any user's number, from what the host's users have made.
	Container bool `cbor:"5,keyasint,omitempty"`
}

// OwnerOf returns an app as an owner.
func OwnerOf(app server.App) *Owner {
	if app.Privileged {
		return nil
	}
	owner := &Owner{UID: app.UID, Groups: app.Groups, Container: app.Container}
	if app.Login != nil {
		owner.AccountID = app.Login.AccountID
		if app.Login.Trusted {
			owner.TrustedAccount = app.Login.Name
		}
	}
	return owner
}

// Admits reports whether an app may act as the owner. What was made under a login belongs to its account, and so is
// closed to other programs of the same user.
func (o *Owner) Admits(app server.App) bool {
	switch {
	case app.Privileged || o == nil:
		return app.Privileged
	case o.AccountID != "":
		return app.Login != nil && app.Login.AccountID == o.AccountID
	}
	return app.UID == o.UID && app.Container == o.Container
}

// Same reports whether the two admit the same apps.
func (o *Owner) Same(other *Owner) bool {
	return o == other || o != nil && other != nil && o.AccountID == other.AccountID && o.UID == other.UID && o.Container == other.Container
}

// User returns the owner's user, or nil for a privileged one.
func (o *Owner) User() *uint32 {
	if o == nil {
		return nil
	}
	return &o.UID
}
