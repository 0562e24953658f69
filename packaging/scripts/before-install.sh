#!/bin/sh
# dpkg passes "install" or "upgrade"; rpm passes how many versions will be installed.
set -e

# The config belongs to the daemon's group, which must exist before the files are unpacked.
systemd-sysusers --replace=/usr/lib/sysusers.d/@PACKAGE@.conf - <<'USERS'
@SYSUSERS@
USERS

# After unpacking, dpkg no longer tells an upgrade from installing a removed package again.
case "$1" in
install | 1) touch /run/@PACKAGE@.new ;;
esac
