  - {src: bin/qmesh, dst: /usr/bin/qmesh, file_info: {mode: 0o755}}
  - {src: systemd/qmesh-sidecar.socket, dst: /usr/lib/systemd/system/qmesh-sidecar.socket, file_info: {mode: 0o644}}
  - {src: man/qmesh.1.gz, dst: /usr/share/man/man1/qmesh.1.gz, packager: deb, file_info: {mode: 0o644}}
  - {src: man/qmesh.1.gz, dst: /usr/share/man/man1/qmesh.1.gz, type: doc, file_info: {mode: 0o644}}
  - {src: completions/bash, dst: /usr/share/bash-completion/completions/qmesh, file_info: {mode: 0o644}}
  - {src: completions/fish, dst: /usr/share/fish/vendor_completions.d/qmesh.fish, file_info: {mode: 0o644}}
  - {src: completions/zsh, dst: /usr/share/zsh/vendor-completions/_qmesh, packager: deb, file_info: {mode: 0o644}}
  - {src: completions/zsh, dst: /usr/share/zsh/site-functions/_qmesh, packager: rpm, file_info: {mode: 0o644}}
description: |-
  Agent and command line that join a machine to a mesh
  The sidecar dials out to a broker and looks after its own certificate. Local
  programs use plain HTTP on its Unix socket to call programs on other
  machines, and to handle their calls.
overrides:
  rpm:
    depends: [systemd]
