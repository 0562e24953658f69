version: "2"
run:
  allow-parallel-runners: true
  build-tags: [system, long, manpage]
linters:
  default: standard
  enable:
    - bodyclose
    - copyloopvar
    - durationcheck
    - errorlint
    - gocritic
    - misspell
    - nilnesserr
    - nolintlint
    - revive
    - unconvert
    - usetesting
    - wastedassign
  settings:
    errcheck:
      # A failed close of something that was only read, or is given up anyway, leaves nothing to do.
      exclude-functions:
        - (io.Closer).Close
        - (io.ReadCloser).Close
        - (net.Conn).Close
        - (net.Listener).Close
        - (net.PacketConn).Close
        - (*net.conn).Close
        - (*os.File).Close
        - (*github.com/mdlayher/netlink.Conn).Close
        - (*go.etcd.io/bbolt.DB).Close
        - (*github.com/quic-go/quic-go.Transport).Close
        - (*github.com/qmesh/qmesh/localapi.Client).Close
        - os.Remove
        - os.RemoveAll
    gocritic:
      disabled-checks: [appendAssign]
    misspell:
      ignore-rules: [cancelled]
    nolintlint:
      require-explanation: true
      require-specific: true
formatters:
  enable: [gofmt, goimports]
  settings:
    goimports:
      local-prefixes: [github.com/qmesh/qmesh]
issues:
  max-issues-per-linter: 0
  max-same-issues: 0
