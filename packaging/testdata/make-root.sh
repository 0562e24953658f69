#!/usr/bin/env bash
# Makes the Debian root that the package tests boot, and unpacks the tools that boot it, into the folder $1.
# Installing systemd-container would upgrade the host's systemd, so nothing here is installed.
set -euo pipefail
cache=$1
[ -e "$cache/complete" ] && exit 0
rm -rf "$cache"
mkdir -p "$cache/debs"
cd "$cache/debs"
apt-get download -qq debootstrap systemd-container libsystemd-shared
for deb in *.deb; do dpkg -x "$deb" ../tools; done
cd ..

. /etc/os-release
# shellcheck disable=SC2016 # apt fills it in
mirror=$(apt-get indextargets --format '$(REPO_URI)' "Codename: $VERSION_CODENAME" 'Created-By: Packages' | sed -n 1p)
DEBOOTSTRAP_DIR=$PWD/tools/usr/share/debootstrap tools/usr/sbin/debootstrap --variant=minbase \
  --include=systemd,systemd-sysv,dbus,curl,rpm,procps "$VERSION_CODENAME" root "$mirror" >debootstrap.log
touch complete
