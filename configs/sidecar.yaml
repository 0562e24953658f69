# Settings of qmesh-sidecar. Each is shown at its default: remove the # before one to change it.
# With none set, the sidecar serves its socket and waits for "qmesh up BROKER" or "qmesh up JOIN-LINK".
#
# Check this file with "qmesh-sidecar --config FILE --check-config". SIGHUP applies devices, forwards, apps, broker, the
# tokens, ca_pin and log_level; the rest need a restart. A setting can also come from the environment, which outranks this
# file: QMESH_SIDECAR_BROKER. Durations take the units ms, s, m, h and d.

# The name under which this machine enrols, and others call it. Empty means the host's name. Later it changes only by:
# qmesh admin machine rename
#name: ""

# The broker's address or a join link, or a list of them to try in turn. The port defaults to 4433. For example:
#
#   broker: hub.example.com:4433
#broker:

# The token that gets this machine its first certificate, unless the join link has it. Set only one of the two.
#provision_token: ""
#provision_token_file: ""

# A token from "qmesh admin auth-token". It is redeemed once, and makes this machine an admin for a while.
#auth_token: ""
#auth_token_file: ""

# The only mesh root to accept at first contact, as sha256:HEX, unless the join link has it. Without a pin, whoever
# holds the provisioning token can pose as the broker at that moment.
#ca_pin: ""

# Holds this machine's key, certificate and devices. Never copy it to another host.
#state_dir: /var/lib/qmesh

# The socket through which apps make and handle calls. Members of its group may open it. One that systemd passes
# takes its place.
#socket: /run/qmesh/sidecar.sock

# A second socket, on which nobody is privileged, such as /run/qmesh/container/sidecar.sock. Mount its folder.
#container_socket: ""

# Where to serve Prometheus metrics, such as 127.0.0.1:9434. Empty means nowhere.
#metrics_listen: ""

# The DNS server that resolves the broker's name, as host:port. Empty means the system's resolver.
#nameserver: ""

# One of auto, quic and tcp. The first prefers QUIC, and uses TCP while UDP is blocked or packet loss holds large bodies back.
#transport: auto

# The pace of heartbeats on an idle link. Keep it below the time after which a NAT forgets a flow.
#keepalive: 10s

# How long calls in flight may go on after SIGTERM. New ones are served meanwhile, and streams are not waited for.
#shutdown_grace: 25s

# How often each handler's health check is tried. Three failures in a row make its device unhealthy.
#health_interval: 10s

# A call that takes longer to begin its answer is logged, with where the time went. 0s means never.
#slow_call: 5s

# The role that a call claims if it names none. Empty means the first of this machine's roles that may send it.
#default_role: ""

# Whether to exchange calls with qconn clients.
#allow_unsealed: false

# The most that changes to logs may take while the broker does not have them. Past it, appends are refused.
#backlog_quota: 256MiB

# Devices besides those from "qmesh device add". A handler without a url waits for an app to pull its calls. Its health is
# a path to GET, or tcp to connect; while that fails, calls to the type pass the device over. For example:
#
#   devices:
#     - name: front
#       type: printer
#       handlers:
#         - {message: print, url: "http://127.0.0.1:9000/jobs", timeout: 10m, health: /healthz}
#         - {message: status, url: "unix:///run/printer.sock:/v1"}
#devices:

# Local ports or Unix sockets that lead to a target. Every local user can use them, whatever apps says. A port alone
# means loopback; write 0.0.0.0:PORT to open it to the network. For example:
#
#   forwards:
#     - {listen: 8631, target: "@printer", message: print, mode: http}
#     - {listen: "127.0.0.1:9100", target: "shop-1:zebra", message: raw, mode: tcp, role: till}
#     - {listen: 8632, target: "@printer", message: print, where: "site=lyon"}
#forwards:

# Who on this host may call and handle which message types, and use which logs and secrets. With no rule, whoever can
# open the socket may, but for secrets; with any, only root and those that a rule names. For example:
#
#   apps:
#     - {user: till, call: [print], logs: [sales], secrets: [card-terminal]}
#     - {group: lp, handle: ["print*"]}
#     - {account: backoffice, call: ["*"]}
#apps:

# The log goes to standard error, as text or json, from the level debug, info, warn or error up.
#log_format: text
#log_level: info
