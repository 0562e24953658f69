package admin

import (
	"context"
	"slices"

	"github.com/qmesh/qmesh/broker/internal/registry"
	"github.com/qmesh/qmesh/broker/internal/signin"
	"github.com/qmesh/qmesh/broker/internal/store"
	"github.com/qmesh/qmesh/broker/internal/vault"
	"github.com/qmesh/qmesh/protocol"
)

// vitalMessages may use a store's last room: those that can take access away, bring room back, or save the records.
var vitalMessages = []string{
	protocol.MsgAdminRevoke, protocol.MsgAdminSetRoles, registry.MsgSetLabels, registry.MsgRemove, registry.MsgRevokeToken,
	signin.MsgRevokeUser, signin.MsgRemoveUser, signin.MsgSetUserRoles, signin.MsgSetBreakGlass, signin.MsgRevokeSession,
	signin.MsgRevokeAPIKey, signin.MsgRotateKey, signin.MsgDenyCode,
	vault.MsgUnassign, vault.MsgRemoveSecret, vault.MsgRemoveLog, msgBackup,
}

func withPriority(ctx context.Context, message string) context.Context {
	if slices.Contains(vitalMessages, message) {
		return store.Vital(ctx)
	}
	return ctx
}
