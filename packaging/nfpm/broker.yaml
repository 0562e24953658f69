  - {src: alerts.yaml, dst: /usr/share/doc/qmesh-broker/alerts.yaml, packager: deb, file_info: {mode: 0o644}}
  - {src: alerts.yaml, dst: /usr/share/doc/qmesh-broker/alerts.yaml, type: doc, file_info: {mode: 0o644}}
description: |-
  Hub that carries calls between the machines of a mesh
  The broker issues certificates, keeps the record of every machine, and
  carries calls between machines that cannot reach each other.
overrides:
  deb:
    depends: [qmesh-sidecar]
  rpm:
    depends: [qmesh-sidecar, systemd]
