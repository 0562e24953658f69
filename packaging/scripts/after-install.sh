#!/bin/sh
set -e
case "$1" in
configure | abort-remove | [0-9]*) ;;
*) exit 0 ;;
esac

# It may come to hold a token, so only root and the daemon read it.
if [ "$1" = configure ] && [ ! -e /etc/qmesh/@DAEMON@.yaml ]; then
  install -m 640 -g @PACKAGE@ /usr/share/@PACKAGE@/@DAEMON@.yaml /etc/qmesh/@DAEMON@.yaml
fi

# Only a new install enables and starts. An upgrade keeps what the operator chose, and leaves the socket unit alone, so
# that apps which connect meanwhile wait.
action=try-restart
if [ -e /run/@PACKAGE@.new ] || [ "$1" = abort-remove ]; then
  rm -f /run/@PACKAGE@.new
  systemctl --quiet enable @PACKAGE@.service || true
  action=start
fi

if [ -d /run/systemd/system ]; then
  systemctl daemon-reload || true
  status=0
  if [ -x /usr/sbin/policy-rc.d ]; then
    /usr/sbin/policy-rc.d @PACKAGE@.service "${action#try-}" || status=$?
  fi
  if [ "$status" != 101 ]; then
    systemctl "$action" @PACKAGE@.service || echo "@PACKAGE@ did not start; see: systemctl status @PACKAGE@" >&2
  fi
fi
