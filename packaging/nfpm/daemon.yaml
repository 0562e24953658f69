# What both packages have. build.sh puts a package's own file after this one, which goes on with the list of contents.
name: ${PACKAGE}
arch: ${ARCH}
version: ${VERSION}
release: "1"
section: net
priority: optional
maintainer: ${MAINTAINER}
license: ${LICENSE}
homepage: https://github.com/qmesh/qmesh
deb:
  predepends: ["systemd | systemd-sysusers"]
rpm:
  buildhost: reproducible
  group: System Environment/Daemons
scripts:
  preinstall: scripts/before-install.sh
  postinstall: scripts/after-install.sh
  preremove: scripts/before-remove.sh
  postremove: scripts/after-remove.sh
contents:
  - {src: "bin/${PACKAGE}", dst: "/usr/bin/${PACKAGE}", file_info: {mode: 0o755}}
  - {dst: /etc/qmesh, type: dir, file_info: {mode: 0o755}}
  # It may hold a token.
  - {src: config.yaml, dst: "/etc/qmesh/${DAEMON}.yaml", type: "config|noreplace", packager: rpm, file_info: {mode: 0o640, group: "${PACKAGE}"}}
  # dpkg stops an upgrade to ask about an edited config whose sample has changed, so there the install script makes it.
  - {src: config.yaml, dst: "/usr/share/${PACKAGE}/${DAEMON}.yaml", packager: deb, file_info: {mode: 0o644}}
  - {src: "systemd/${PACKAGE}.service", dst: "/usr/lib/systemd/system/${PACKAGE}.service", file_info: {mode: 0o644}}
  - {src: "systemd/${PACKAGE}.sysusers", dst: "/usr/lib/sysusers.d/${PACKAGE}.conf", file_info: {mode: 0o644}}
  # Files of the type doc go into the rpm alone, so each has a second entry.
  - {src: "man/${PACKAGE}.8.gz", dst: "/usr/share/man/man8/${PACKAGE}.8.gz", packager: deb, file_info: {mode: 0o644}}
  - {src: "man/${PACKAGE}.8.gz", dst: "/usr/share/man/man8/${PACKAGE}.8.gz", type: doc, file_info: {mode: 0o644}}
  - {src: copyright, dst: "/usr/share/doc/${PACKAGE}/copyright", packager: deb, file_info: {mode: 0o644}}
  - {src: copyright, dst: "/usr/share/doc/${PACKAGE}/copyright", type: doc, file_info: {mode: 0o644}}
  - {src: changelog.gz, dst: "/usr/share/doc/${PACKAGE}/changelog.Debian.gz", packager: deb, file_info: {mode: 0o644}}
  - {src: lintian, dst: "/usr/share/lintian/overrides/${PACKAGE}", packager: deb, file_info: {mode: 0o644}}
