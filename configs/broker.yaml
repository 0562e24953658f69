# Settings of qmesh-broker. Each is shown at its default: remove the # before one to change it.
#
# Check this file with "qmesh-broker --config FILE --check-config". SIGHUP applies hostname, roles, provision_tokens, web.oidc,
# webhooks and log_level; the rest need a restart. A setting can also come from the environment, which outranks this file:
# QMESH_BROKER_LISTEN, QMESH_BROKER_WEB_PUBLIC_URL. Durations take the units ms, s, m, h and d; m is minutes.
# Sizes take KiB, MiB and GiB.

# Where machines connect: UDP for QUIC, and TCP on the same port for networks that block UDP.
#listen: ":4433"

# The name, with a port if that differs, under which machines reach this broker. It goes into join links and the
# broker's own certificate. Empty means the host's name, and whoever makes a link is warned that machines may not know that.
#hostname: ""

# Holds the CA and the record of every machine. Back it up, and keep it private.
#state_dir: /var/lib/qmesh-broker

# The socket that "qmesh admin" uses. It gives every right, to root and the broker's user.
#admin_socket: /run/qmesh-broker/admin.sock

# Where to serve Prometheus metrics, such as 127.0.0.1:9433. Empty means nowhere.
#metrics_listen: ""

# Provisioning tokens besides those from "qmesh admin token create". Make one with "openssl rand -hex 32". Taking one
# out revokes the machines from it that were never let in. The file has one token a line; set only one of the two.
#provision_tokens:
#provision_tokens_file: ""

# Who may send and handle which message types. With no roles, approved machines may send each other anything.
# The broker stores them: a config without this key leaves them as they are, and only "roles: []" clears them.
# A pattern may end in *, and one for logs or secrets in a label of the machine's, such as $site. With "to", a role's calls
# reach only the machines whose labels match. The role admin is built in. For example:
#
#   roles:
#     - {name: till, submit: [print, log/sales-$site], to: "site=$site"}
#     - {name: printer, provide: [print]}
#     - {name: office, submit: [print], provide: [log/sales-*]}
#roles:

# A call fails after this much silence from its handler. An ack or a flowing body starts the time again.
#request_timeout: 30s

# The pace of heartbeats on an idle link.
#keepalive: 10s

# An approved machine that is away for this long is logged, counted, listed under "Needs attention", and told to webhooks.
#offline_after: 5m

# Where to post events, signed by the Standard Webhooks specification. Make a secret with
# "echo whsec_$(openssl rand -base64 32)", and try with "qmesh admin webhook test". An entry may have url_file and secret_file
# instead. Without events it gets all: machine.pending, machine.offline, machine.online, machine.expiring, machine.cloned,
# machine.revoked, device.unhealthy, device.healthy and secret.ready. For example:
#
#   webhooks:
#     - url: https://chat.example.com/hooks/qmesh
#       secret: whsec_...
#       events: [machine.offline, machine.online]
#webhooks:

# How long a machine's certificate lasts. A sidecar renews it when a third is left.
#cert_lifetime: 45d

# How long an auth token can be redeemed, and how long the machine that redeems it is an admin.
#auth_token_lifetime: 24h
#temp_auth_lifetime: 24h

# How often expired records are deleted, and how long audit events are kept.
#cleanup_interval: 1h
#audit_retention: 400d

# How long calls in flight may go on after SIGTERM. New ones are served meanwhile, and streams are not waited for.
#shutdown_grace: 25s

# The largest frame from an approved machine, and from any other. Sidecars stream large bodies, so neither limits those.
#max_message_size: 10MiB
#max_unapproved_message_size: 10KiB

# A CA of your own, as PEM files. Without one, the broker makes its CA at the first start.
#ca_cert_file: ""
#ca_key_file: ""

# The key under which the broker's other keys are stored: 32 bytes in base64, from "openssl rand -base64 32". Without
# it a backup is of no use, so keep a copy. Empty means master.key in state_dir, which the first start makes.
#master_key_file: ""

# The most that one log may take, and that all logs and secrets may together with the audit log. Past either, appends are refused.
#log_quota: 256MiB
#storage_quota: 1GiB

# HTTPS, on the TCP port of listen: the console, signing in, and the admin API. To change a setting below,
# remove the # before "web:" too.
#web:

# The URL under which browsers reach the console, if that is not https://HOSTNAME:PORT, as behind a proxy.
#  public_url: ""

# A certificate for browsers, as PEM files, which are read again when they change. Empty means the broker's own.
#  cert_file: ""
#  key_file: ""

# The addresses or networks of proxies whose X-Forwarded-For is believed.
#  trusted_proxies:

# A session in the console ends after this long unused, and after this long in all. A "qmesh login" lasts the third.
#  session_idle: 1h
#  session_lifetime: 8h
#  login_lifetime: 7d

# How long a code lasts, and how long five wrong passwords lock a break-glass account.
#  code_lifetime: 10m
#  lockout: 15m

# How often the key that signs cookies and JWTs is replaced, and how long the one before still verifies.
#  key_rotation: 7d
#  key_retention: 24h

# The cookies' SameSite, lax or strict, and whether a session works only from its first IP address or user agent.
#  same_site: lax
#  bind_ip: false
#  bind_user_agent: false

# OpenID providers. Register PUBLIC-URL/login/callback with each. An entry may also have client_secret_file, redirect_url,
# scopes (openid, profile, email), groups_claim (groups), max_token_age (600s) and ca_file. For example:
#
#   web:
#     oidc:
#       - name: Example SSO
#         issuer: https://sso.example.com
#         client_id: qmesh
#         client_secret: "from the provider"
#         groups:
#           - {name: mesh-admins, roles: [admin]}
#  oidc:

# For several brokers, which then keep their records in etcd. Give them all the same config, but for advertise.
#cluster:

# Where the other brokers reach this one, by TCP. Empty means the address of listen, or else the host's name.
#  advertise: ""

# After this long with no news from etcd, a broker closes its machines' links, since it may have missed a revocation.
#  max_stale: 5m

# The pace of heartbeats, if it is below keepalive. A machine leaves a dead broker after 2.5 times this.
#  keepalive: 4s

# The members, such as https://10.0.0.1:2379, the prefix of the keys, the CA of etcd, a client certificate for it, and
# its --quota-backend-bytes. With endpoints, master_key_file is required.
#  etcd:
#    endpoints:
#    prefix: /qmesh
#    ca_file: ""
#    cert_file: ""
#    key_file: ""
#    quota: 2GiB

# The log goes to standard error, as text or json, from the level debug, info, warn or error up.
#log_format: text
#log_level: info
