#!/bin/sh
# Removal keeps the state, and only dpkg has a purge. Users stay, since files elsewhere may be theirs.
set -e
if [ "$1" = purge ]; then
  rm -rf @STATE@ /etc/qmesh/@DAEMON@.yaml
  rmdir /etc/qmesh 2>/dev/null || true
fi
case "$1" in
remove | 0)
  if [ -d /run/systemd/system ]; then
    systemctl daemon-reload || true
  fi
  ;;
esac
