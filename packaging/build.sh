#!/usr/bin/env bash
# Writes the packages and their checksums to $DIST. "make packages" runs it, and sets what it reads.
set -euo pipefail
: "${NFPM:?}" "${VERSION:?}" "${LDFLAGS:?}" "${ARCHES:?}" "${DIST:?}" "${MAINTAINER:?}" "${LICENSE:?}" "${SOURCE_DATE_EPOCH:?}"
umask 022
source=$(cd "$(dirname "$0")/.." && pwd)
mkdir -p "$DIST"
dist=$(cd "$DIST" && pwd)
stage=$(mktemp -d)
trap 'rm -rf "$stage"' EXIT
cd "$stage"

# A build from behind a tag, such as v1.2.0-3-gabc, must sort after that tag and not before.
VERSION=$(sed -E 's/^v//; s/-([0-9]+)-g([0-9a-f]+)$/+\1.g\2/' <<<"$VERSION")

inSource() { (cd "$source" && CGO_ENABLED=0 "$@"); }

stageShared() {
  cp -r "$source"/packaging/{systemd,man} "$source/packaging/prometheus/alerts.yaml" "$source/packaging/lint/lintian" .
  mkdir completions scripts
  inSource go build -trimpath -buildvcs=false -tags manpage -o "$stage/tools/" ./cmd/qmesh ./cmd/qmesh/internal/manpage
  tools/manpage >man/qmesh.1
  gzip -9n man/*
  for shell in bash zsh fish; do tools/qmesh completion "$shell" >"completions/$shell"; done
  printf 'Copyright %s The qmesh authors\nLicense: %s\n' "$(date -ud "@$SOURCE_DATE_EPOCH" +%Y)" "$LICENSE" >copyright
}

stageDaemon() { # units, state folder
  cp "$source/configs/$DAEMON.yaml" config.yaml
  printf '%s (%s-1) stable; urgency=medium\n\n  * Release %s.\n\n -- %s  %s\n' \
    "$PACKAGE" "${VERSION/-/\~}" "$VERSION" "$MAINTAINER" "$(date -uRd "@$SOURCE_DATE_EPOCH")" | gzip -9n >changelog.gz
  for script in "$source"/packaging/scripts/*; do
    sed -e "s|@PACKAGE@|$PACKAGE|g; s|@DAEMON@|$DAEMON|g; s|@UNITS@|$1|; s|@STATE@|$2|" -e "/@SYSUSERS@/{r systemd/$PACKAGE.sysusers" -e 'd}' \
      "$script" >"scripts/${script##*/}"
  done
  # nfpm fills in variables in some fields only.
  cat "$source"/packaging/nfpm/{daemon,"$DAEMON"}.yaml |
    sed "s|\${PACKAGE}|$PACKAGE|g; s|\${DAEMON}|$DAEMON|g; s|\${LICENSE}|$LICENSE|" >nfpm.yaml
}

stageShared
rm -f "$dist"/qmesh-*.deb "$dist"/qmesh-*.rpm
export ARCH VERSION MAINTAINER SOURCE_DATE_EPOCH
for ARCH in $ARCHES; do
  inSource env GOOS=linux GOARCH="$ARCH" go build -trimpath -buildvcs=false -ldflags "$LDFLAGS" -o "$stage/bin/" \
    ./cmd/qmesh ./cmd/qmesh-sidecar ./cmd/qmesh-broker
  for DAEMON in sidecar broker; do
    PACKAGE=qmesh-$DAEMON
    case $DAEMON in
    sidecar) stageDaemon "qmesh-sidecar.socket qmesh-sidecar.service" /var/lib/qmesh ;;
    broker) stageDaemon qmesh-broker.service /var/lib/qmesh-broker ;;
    esac
    for format in deb rpm; do "$NFPM" package --config nfpm.yaml --packager "$format" --target "$dist/" >/dev/null; done
  done
done
cd "$dist"
sha256sum qmesh-*.deb qmesh-*.rpm | tee SHA256SUMS
