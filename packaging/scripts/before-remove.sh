#!/bin/sh
# On an upgrade rpm runs the old version's script last, with the argument 1. It must then do nothing.
set -e
case "$1" in
remove | 0)
  systemctl --quiet disable @UNITS@ || true
  if [ -d /run/systemd/system ]; then
    systemctl stop @UNITS@ || true
  fi
  ;;
esac
