openapi: 3.0.3
info:
  title: qmesh local and admin API
  version: "1"
  description: >-
    HTTP/1.1 on a sidecar's Unix socket. "Privileged" means root or the sidecar's own user, and nobody on the container
    socket. The routes under /v1/admin are privileged, and are also on the broker's admin socket and, with a JWT, on
    its HTTPS.
servers:
  - url: http://qmesh
  - url: https://{broker}
    variables: {broker: {default: "hub.example.com:4433"}}
security:
  - {}
  - login: []
  - operator: []
paths:
  /v1/to/{target}/{message}:
    parameters:
      - {$ref: "#/components/parameters/target"}
      - {$ref: "#/components/parameters/message"}
    post: &call
      summary: Make a call. Method, path, query, headers, body and trailers arrive as sent.
      parameters:
        - {$ref: "#/components/parameters/role"}
        - {$ref: "#/components/parameters/whereHeader"}
        - {$ref: "#/components/parameters/timeout"}
      requestBody:
        content: {"*/*": {schema: {type: string, format: binary}}}
      responses:
        default:
          description: The handler's answer, with Qmesh-From and Qmesh-Device; or, with Qmesh-Error, an Error. Both have Qmesh-Request-Id.
          content: {"*/*": {}}
    get: *call
    put: *call
    patch: *call
    delete: *call
    head: *call
    options: *call
  /v1/to/{target}/{message}/{path}:
    parameters:
      - {$ref: "#/components/parameters/target"}
      - {$ref: "#/components/parameters/message"}
      - {$ref: "#/components/parameters/path"}
    post: *call
    get: *call
    put: *call
    patch: *call
    delete: *call
    head: *call
    options: *call
  /v1/all/{target}/{message}:
    parameters:
      - {$ref: "#/components/parameters/target"}
      - {$ref: "#/components/parameters/message"}
    post: &fanOut
      summary: Make the call to every device of a type. The target is @TYPE.
      parameters:
        - {$ref: "#/components/parameters/role"}
        - {$ref: "#/components/parameters/whereHeader"}
        - {$ref: "#/components/parameters/timeout"}
      requestBody:
        content: {"*/*": {schema: {type: string, format: binary}}}
      responses:
        "200":
          description: A Result on a line for each device as it answers, then a Tally.
          content: {application/x-ndjson: {}}
        default: {$ref: "#/components/responses/Error"}
    get: *fanOut
    put: *fanOut
    patch: *fanOut
    delete: *fanOut
    head: *fanOut
    options: *fanOut
  /v1/all/{target}/{message}/{path}:
    parameters:
      - {$ref: "#/components/parameters/target"}
      - {$ref: "#/components/parameters/message"}
      - {$ref: "#/components/parameters/path"}
    post: *fanOut
    get: *fanOut
    put: *fanOut
    patch: *fanOut
    delete: *fanOut
    head: *fanOut
    options: *fanOut
  /v1/tcp/{target}/{message}:
    parameters:
      - {$ref: "#/components/parameters/target"}
      - {$ref: "#/components/parameters/message"}
    post:
      summary: Carry raw bytes to and from a tcp:// handler, as two chunked bodies.
      parameters:
        - {$ref: "#/components/parameters/role"}
        - {$ref: "#/components/parameters/whereHeader"}
        - {$ref: "#/components/parameters/timeout"}
      requestBody:
        content: {"*/*": {schema: {type: string, format: binary}}}
      responses:
        "200":
          description: What the handler sends.
          content: {"*/*": {}}
        default: {$ref: "#/components/responses/Error"}
  /v1/frames:
    get:
      summary: Upgrade to qmesh-frames, which docs/frames.md describes.
      responses:
        "101":
          description: CBOR frames follow.
        default: {$ref: "#/components/responses/Error"}
  /v1/frames/bodies/{name}:
    parameters:
      - {$ref: "#/components/parameters/name"}
    get:
      summary: Fetch, once, the rest of a body that a frame has announced.
      responses:
        "200":
          description: The rest.
          content: {"*/*": {}}
        default: {$ref: "#/components/responses/Error"}
  /v1/devices:
    get:
      summary: List this machine's devices.
      responses:
        "200":
          description: The devices.
          content: {application/json: {schema: {$ref: "#/components/schemas/DeviceList"}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/devices/{name}:
    parameters:
      - {$ref: "#/components/parameters/name"}
    put:
      summary: Register a device, which is kept over restarts.
      requestBody:
        content: {application/json: {schema: {$ref: "#/components/schemas/Device"}}}
      responses:
        "200":
          description: The broker routes to it.
          content: {application/json: {schema: {$ref: "#/components/schemas/Device"}}}
        "202":
          description: The broker will route to it on connection.
          content: {application/json: {schema: {$ref: "#/components/schemas/Device"}}}
        default: {$ref: "#/components/responses/Error"}
    delete:
      summary: Remove a device.
      responses:
        "204":
          description: Done.
        default: {$ref: "#/components/responses/Error"}
  /v1/devices/{name}/next:
    parameters:
      - {$ref: "#/components/parameters/name"}
    get:
      summary: Pull the next request for a handler with no url.
      parameters:
        - {$ref: "#/components/parameters/wait"}
      responses:
        "200":
          description: Its headers and body, with Qmesh-Method, Qmesh-Path and Qmesh-Request-Id.
          content: {"*/*": {}}
        "204":
          description: None has come.
        default: {$ref: "#/components/responses/Error"}
  /v1/requests/{id}/ack:
    parameters:
      - {$ref: "#/components/parameters/id"}
    post:
      summary: Gain time for a pulled request.
      responses:
        "204":
          description: Done.
        default: {$ref: "#/components/responses/Error"}
  /v1/requests/{id}/reply:
    parameters:
      - {$ref: "#/components/parameters/id"}
    post:
      summary: Answer a pulled request with these headers and this body.
      parameters:
        - {$ref: "#/components/parameters/status"}
      requestBody:
        content: {"*/*": {schema: {type: string, format: binary}}}
      responses:
        "204":
          description: Done.
        default: {$ref: "#/components/responses/Error"}
  /v1/mesh/devices:
    get:
      summary: List the devices that this machine may call.
      parameters:
        - {$ref: "#/components/parameters/type"}
        - {$ref: "#/components/parameters/where"}
      responses:
        "200":
          description: The devices.
          content: {application/json: {schema: {$ref: "#/components/schemas/MeshDeviceList"}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/events:
    get:
      summary: Follow changes of the state, the certificate, devices, logs and secrets.
      responses:
        "200":
          description: Server-sent events, with JSON as their data. That of log.changed is a LogEvent, and that of secret.ready a Secret.
          content: {text/event-stream: {}}
        default: {$ref: "#/components/responses/Error"}
  /v1/logs:
    get:
      summary: List the logs that this machine follows.
      responses:
        "200":
          description: The logs.
          content: {application/json: {schema: {$ref: "#/components/schemas/LogList"}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/logs/{log}:
    parameters:
      - {$ref: "#/components/parameters/log"}
    delete:
      summary: Stop following a log, and delete this machine's copy with its unsent changes. Privileged.
      responses:
        "204":
          description: Done.
        default: {$ref: "#/components/responses/Error"}
  /v1/logs/{log}/changes:
    parameters:
      - {$ref: "#/components/parameters/log"}
    post:
      summary: Append a change, online or not. The body is its payload, of at most 1 MiB.
      parameters:
        - {$ref: "#/components/parameters/doc"}
        - {$ref: "#/components/parameters/kind"}
        - {$ref: "#/components/parameters/deps"}
      requestBody:
        content: {"*/*": {schema: {type: string, format: binary}}}
      responses:
        "202":
          description: It is on this machine's disk.
          content: {application/json: {schema: {$ref: "#/components/schemas/Appended"}}}
        default: {$ref: "#/components/responses/Error"}
    get:
      summary: Read changes, each after those that it builds on.
      parameters:
        - {$ref: "#/components/parameters/cursor"}
        - {$ref: "#/components/parameters/onlyDoc"}
        - {$ref: "#/components/parameters/limit"}
        - {$ref: "#/components/parameters/waitIfNone"}
      responses:
        "200":
          description: A page, which is empty if nothing came in time.
          content: {application/json: {schema: {$ref: "#/components/schemas/ChangeList"}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/logs/{log}/heads:
    parameters:
      - {$ref: "#/components/parameters/log"}
    get:
      summary: Get the changes of a document that no other builds on.
      parameters:
        - {$ref: "#/components/parameters/doc"}
      responses:
        "200":
          description: Their hashes.
          content: {application/json: {schema: {$ref: "#/components/schemas/Heads"}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/secrets/{name}:
    parameters:
      - {$ref: "#/components/parameters/name"}
    put:
      summary: Store the next version, of at most 1 MiB. Privileged, unless an apps rule names the secret.
      parameters:
        - {$ref: "#/components/parameters/escrow"}
      requestBody:
        content: {"*/*": {schema: {type: string, format: binary}}}
      responses:
        "200":
          description: The broker has it.
          content: {application/json: {schema: {$ref: "#/components/schemas/Secret"}}}
        default: {$ref: "#/components/responses/Error"}
    get:
      summary: Get the latest version that this machine has. Privileged, unless an apps rule names the secret.
      parameters:
        - {$ref: "#/components/parameters/afterVersion"}
        - {$ref: "#/components/parameters/waitIfNone"}
      responses:
        "200":
          description: The value. If no later one came in time, it is the one that there is.
          headers:
            Qmesh-Version: {required: true, schema: {type: integer, minimum: 1}}
          content: {application/octet-stream: {}}
        "202":
          description: It is assigned to this machine, and its key is not yet wrapped for it. The version is 0.
          content: {application/json: {schema: {$ref: "#/components/schemas/Secret"}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/ping/{machine}:
    parameters:
      - {name: machine, in: path, required: true, schema: {type: string}, description: A machine's name.}
    get:
      summary: Time a round trip to another machine's sidecar, and tell how it travelled.
      parameters:
        - {$ref: "#/components/parameters/timeout"}
      responses:
        "200":
          description: It has answered.
          content: {application/json: {schema: {$ref: "#/components/schemas/Ping"}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/accounts:
    get:
      summary: List the local accounts. An unprivileged app sees those that its user has made, and that of its login.
      responses:
        "200":
          description: The accounts.
          content: {application/json: {schema: {$ref: "#/components/schemas/AccountList"}}}
        default: {$ref: "#/components/responses/Error"}
    post:
      summary: Create a local account.
      requestBody:
        content: {application/json: {schema: {$ref: "#/components/schemas/NewAccount"}}}
      responses:
        "200":
          description: The account.
          content: {application/json: {schema: {$ref: "#/components/schemas/Account"}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/accounts/challenge:
    post:
      summary: Get the salt and a single-use challenge for a name.
      requestBody:
        content: {application/json: {schema: {$ref: "#/components/schemas/Proof"}}}
      responses:
        "200":
          description: What to sign.
          content: {application/json: {schema: {$ref: "#/components/schemas/Challenge"}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/accounts/login:
    post:
      summary: Log in with a signed challenge.
      requestBody:
        content: {application/json: {schema: {$ref: "#/components/schemas/Proof"}}}
      responses:
        "200":
          description: The token for Qmesh-Token.
          content: {application/json: {schema: {$ref: "#/components/schemas/Login"}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/accounts/password:
    post:
      summary: Change a password, which ends the logins.
      requestBody:
        content: {application/json: {schema: {$ref: "#/components/schemas/PasswordChange"}}}
      responses:
        "200":
          description: The account.
          content: {application/json: {schema: {$ref: "#/components/schemas/Account"}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/accounts/logout:
    post:
      summary: End the login in Qmesh-Token.
      responses:
        "204":
          description: Done.
        default: {$ref: "#/components/responses/Error"}
  /v1/accounts/status:
    get:
      summary: Describe the login in Qmesh-Token.
      responses:
        "200":
          description: The account.
          content: {application/json: {schema: {$ref: "#/components/schemas/Account"}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/accounts/{name}:
    parameters:
      - {$ref: "#/components/parameters/name"}
    delete:
      summary: Remove a local account.
      responses:
        "204":
          description: Done.
        default: {$ref: "#/components/responses/Error"}
  /v1/openapi.yaml:
    get:
      summary: Get this document.
      responses:
        "200":
          description: The document.
          content: {application/yaml: {}}
        default: {$ref: "#/components/responses/Error"}
  /v1/status:
    get:
      summary: Get the sidecar's status.
      responses:
        "200":
          description: The status.
          content: {application/json: {schema: {$ref: "#/components/schemas/Status"}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/health:
    get:
      summary: Probe a sidecar, or the broker on its admin socket.
      responses:
        "200":
          description: It is connected, or serving.
          content: {application/json: {schema: {$ref: "#/components/schemas/Health"}}}
        "503":
          description: It is not, or the broker's store is full or failing.
          content: {application/json: {schema: {$ref: "#/components/schemas/Health"}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/doctor:
    get:
      summary: Diagnose this machine.
      responses:
        "200":
          description: The checks.
          content: {application/json: {schema: {$ref: "#/components/schemas/Diagnosis"}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/up:
    post:
      summary: Join a mesh. With no token, the status soon has a code for an operator to approve. Privileged.
      requestBody:
        content: {application/json: {schema: {$ref: "#/components/schemas/Up"}}}
      responses:
        "200":
          description: The status.
          content: {application/json: {schema: {$ref: "#/components/schemas/Status"}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/self-authorize:
    post:
      summary: Redeem an auth token. Privileged.
      requestBody:
        content: {application/json: {schema: {$ref: "#/components/schemas/SelfAuthorize"}}}
      responses:
        "200":
          description: The status.
          content: {application/json: {schema: {$ref: "#/components/schemas/Status"}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/renew:
    post:
      summary: Renew the certificate now. Privileged.
      responses:
        "200":
          description: The status.
          content: {application/json: {schema: {$ref: "#/components/schemas/Status"}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/reset:
    post:
      summary: Forget this machine's identity, with its logs and secrets. Privileged.
      responses:
        "200":
          description: The status.
          content: {application/json: {schema: {$ref: "#/components/schemas/Status"}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/admin/machines:
    get:
      summary: List the machines.
      parameters:
        - {$ref: "#/components/parameters/search"}
        - {$ref: "#/components/parameters/machineStatus"}
        - {$ref: "#/components/parameters/where"}
        - {name: online, in: query, schema: {type: boolean}}
        - {$ref: "#/components/parameters/limit"}
        - {$ref: "#/components/parameters/after"}
      responses:
        "200":
          description: A page.
          content: {application/json: {schema: {$ref: "#/components/schemas/MachineList"}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/admin/machines/{machine}:
    parameters:
      - {$ref: "#/components/parameters/machine"}
    get:
      summary: Show a machine.
      responses:
        "200":
          description: The machine.
          content: {application/json: {schema: {$ref: "#/components/schemas/Machine"}}}
        default: {$ref: "#/components/responses/Error"}
    delete:
      summary: Revoke a machine and drop its record.
      responses:
        "204":
          description: Done.
        default: {$ref: "#/components/responses/Error"}
  /v1/admin/machines/{machine}/approve:
    parameters:
      - {$ref: "#/components/parameters/machine"}
    post:
      summary: Approve a machine. What is left out stays.
      requestBody:
        content: {application/json: {schema: {$ref: "#/components/schemas/Approval"}}}
      responses:
        "200":
          description: The machine.
          content: {application/json: {schema: {$ref: "#/components/schemas/Machine"}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/admin/machines/{machine}/roles:
    parameters:
      - {$ref: "#/components/parameters/machine"}
    put:
      summary: Set a machine's roles.
      requestBody:
        content: {application/json: {schema: {$ref: "#/components/schemas/RoleAssignment"}}}
      responses:
        "200":
          description: The machine.
          content: {application/json: {schema: {$ref: "#/components/schemas/Machine"}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/admin/machines/{machine}/labels:
    parameters:
      - {$ref: "#/components/parameters/machine"}
    put:
      summary: Replace a machine's labels.
      requestBody:
        content: {application/json: {schema: {$ref: "#/components/schemas/LabelAssignment"}}}
      responses:
        "200":
          description: The machine.
          content: {application/json: {schema: {$ref: "#/components/schemas/Machine"}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/admin/machines/{machine}/name:
    parameters:
      - {$ref: "#/components/parameters/machine"}
    put:
      summary: Rename a machine, online or not. That takes effect with the renewal which it brings about.
      description: A name that several unrevoked machines have gives `conflict`, with their IDs.
      requestBody:
        content: {application/json: {schema: {$ref: "#/components/schemas/NameAssignment"}}}
      responses:
        "200":
          description: The machine, with the coming name in next_name.
          content: {application/json: {schema: {$ref: "#/components/schemas/Machine"}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/admin/sites:
    get:
      summary: Count each site's machines, and list the worst site first.
      parameters:
        - {name: q, in: query, description: A part of the site's name., schema: {type: string}}
        - {$ref: "#/components/parameters/where"}
        - {$ref: "#/components/parameters/limit"}
        - {$ref: "#/components/parameters/after"}
      responses:
        "200":
          description: A page.
          content: {application/json: {schema: {$ref: "#/components/schemas/SiteList"}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/admin/explain:
    get:
      summary: Say whether a call is allowed, and which role or label decides.
      parameters:
        - {name: from, in: query, required: true, description: The calling machine., schema: {type: string}}
        - {name: to, in: query, required: true, description: A target., schema: {type: string}}
        - {name: message, in: query, required: true, schema: {type: string}}
        - {name: role, in: query, description: The role that the call claims., schema: {type: string}}
        - {name: where, in: query, description: The selector of the call., schema: {type: string}}
      responses:
        "200":
          description: The decision.
          content: {application/json: {schema: {$ref: "#/components/schemas/Explanation"}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/admin/machines/{machine}/revoke:
    parameters:
      - {$ref: "#/components/parameters/machine"}
    post:
      summary: Revoke a machine, for good.
      responses:
        "200":
          description: The machine.
          content: {application/json: {schema: {$ref: "#/components/schemas/Machine"}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/admin/provision-tokens:
    post:
      summary: Create a provisioning token.
      requestBody:
        content: {application/json: {schema: {$ref: "#/components/schemas/NewProvisionToken"}}}
      responses:
        "200":
          description: The only answer that has the token and its join link.
          content: {application/json: {schema: {$ref: "#/components/schemas/ProvisionToken"}}}
        default: {$ref: "#/components/responses/Error"}
    get:
      summary: List the provisioning tokens.
      parameters:
        - {$ref: "#/components/parameters/limit"}
        - {$ref: "#/components/parameters/after"}
      responses:
        "200":
          description: A page.
          content: {application/json: {schema: {$ref: "#/components/schemas/ProvisionTokenList"}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/admin/provision-tokens/{id}:
    parameters:
      - {$ref: "#/components/parameters/id"}
    delete:
      summary: Revoke a token, and its machines that were never let in.
      responses:
        "204":
          description: Done.
        default: {$ref: "#/components/responses/Error"}
  /v1/admin/auth-tokens:
    post:
      summary: Create an auth token.
      responses:
        "200":
          description: The token.
          content: {application/json: {schema: {$ref: "#/components/schemas/AuthToken"}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/admin/invites:
    post:
      summary: Create a join link that lets one machine in, with no approval.
      requestBody:
        content: {application/json: {schema: {$ref: "#/components/schemas/NewInvite"}}}
      responses:
        "200":
          description: The only answer that has the token and its join link.
          content: {application/json: {schema: {$ref: "#/components/schemas/ProvisionToken"}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/admin/codes:
    get:
      summary: List the machines that wait with a code, without their codes.
      parameters:
        - {$ref: "#/components/parameters/limit"}
      responses:
        "200":
          description: The machines, the newest first.
          content: {application/json: {schema: {$ref: "#/components/schemas/ApplicantList"}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/admin/codes/{name}:
    parameters:
      - {$ref: "#/components/parameters/code"}
    get:
      summary: Show the machine that has a code.
      responses:
        "200":
          description: The machine.
          content: {application/json: {schema: {$ref: "#/components/schemas/Applicant"}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/admin/codes/{name}/approve:
    parameters:
      - {$ref: "#/components/parameters/code"}
    post:
      summary: Let the machine in that has a code.
      requestBody:
        content: {application/json: {schema: {$ref: "#/components/schemas/Admission"}}}
      responses:
        "200":
          description: The machine.
          content: {application/json: {schema: {$ref: "#/components/schemas/Applicant"}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/admin/codes/{name}/deny:
    parameters:
      - {$ref: "#/components/parameters/code"}
    post:
      summary: Turn the machine away that has a code.
      responses:
        "200":
          description: The machine.
          content: {application/json: {schema: {$ref: "#/components/schemas/Applicant"}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/admin/users:
    get:
      summary: List the operators.
      parameters:
        - {$ref: "#/components/parameters/limit"}
        - {$ref: "#/components/parameters/after"}
      responses:
        "200":
          description: A page.
          content: {application/json: {schema: {$ref: "#/components/schemas/OperatorList"}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/admin/users/{name}:
    parameters:
      - {$ref: "#/components/parameters/user"}
    delete:
      summary: Forget an operator. One from a provider may sign in again.
      responses:
        "204":
          description: Done.
        default: {$ref: "#/components/responses/Error"}
  /v1/admin/users/{name}/roles:
    parameters:
      - {$ref: "#/components/parameters/user"}
    put:
      summary: Set an operator's roles, and let a revoked one back in.
      requestBody:
        content: {application/json: {schema: {$ref: "#/components/schemas/RoleAssignment"}}}
      responses:
        "200":
          description: The operator.
          content: {application/json: {schema: {$ref: "#/components/schemas/Operator"}}}
        default: {$ref: "#/components/responses/Error"}
    delete:
      summary: Let an operator's groups decide its roles again, and let a revoked one back in.
      responses:
        "200":
          description: The operator.
          content: {application/json: {schema: {$ref: "#/components/schemas/Operator"}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/admin/users/{name}/revoke:
    parameters:
      - {$ref: "#/components/parameters/user"}
    post:
      summary: Shut an operator out until its roles are set again, and end its unused invites and auth tokens.
      requestBody:
        content: {application/json: {schema: {$ref: "#/components/schemas/RevocationOrder"}}}
      responses:
        "200":
          description: The operator, with what it has made.
          content: {application/json: {schema: {$ref: "#/components/schemas/Revocation"}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/admin/users/{name}/sessions:
    parameters:
      - {$ref: "#/components/parameters/user"}
    delete:
      summary: End all of an operator's sessions and logins.
      responses:
        "204":
          description: Done.
        default: {$ref: "#/components/responses/Error"}
  /v1/admin/break-glass/{name}:
    parameters:
      - {$ref: "#/components/parameters/name"}
    put:
      summary: Make a break-glass account, or give it a new password. On the broker's admin socket alone.
      requestBody:
        content: {application/json: {schema: {$ref: "#/components/schemas/BreakGlass"}}}
      responses:
        "200":
          description: The operator.
          content: {application/json: {schema: {$ref: "#/components/schemas/Operator"}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/admin/sessions:
    get:
      summary: List the open sessions and logins.
      parameters:
        - {$ref: "#/components/parameters/limit"}
        - {$ref: "#/components/parameters/after"}
      responses:
        "200":
          description: A page.
          content: {application/json: {schema: {$ref: "#/components/schemas/SessionList"}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/admin/sessions/{name}:
    parameters:
      - {$ref: "#/components/parameters/name"}
    delete:
      summary: End the session or login that has this ID.
      responses:
        "204":
          description: Done.
        default: {$ref: "#/components/responses/Error"}
  /v1/admin/signing-keys:
    post:
      summary: Sign cookies, JWTs and challenges with a new key from now on.
      responses:
        "204":
          description: Done.
        default: {$ref: "#/components/responses/Error"}
  /v1/admin/api-keys:
    post:
      summary: Give an Ed25519 public key roles.
      requestBody:
        content: {application/json: {schema: {$ref: "#/components/schemas/NewAPIKey"}}}
      responses:
        "200":
          description: The key.
          content: {application/json: {schema: {$ref: "#/components/schemas/APIKey"}}}
        default: {$ref: "#/components/responses/Error"}
    get:
      summary: List the API keys.
      parameters:
        - {$ref: "#/components/parameters/limit"}
        - {$ref: "#/components/parameters/after"}
      responses:
        "200":
          description: A page.
          content: {application/json: {schema: {$ref: "#/components/schemas/APIKeyList"}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/admin/api-keys/{name}:
    parameters:
      - {$ref: "#/components/parameters/name"}
    delete:
      summary: Revoke an API key and its tokens, by its name or ID.
      responses:
        "204":
          description: Done.
        default: {$ref: "#/components/responses/Error"}
  /v1/admin/overview:
    get:
      summary: Show what needs attention.
      responses:
        "200":
          description: The overview.
          content: {application/json: {schema: {$ref: "#/components/schemas/Overview"}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/admin/brokers:
    get:
      summary: List the brokers.
      responses:
        "200":
          description: All of them, by address.
          content: {application/json: {schema: {$ref: "#/components/schemas/BrokerList"}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/admin/webhooks/test:
    post:
      summary: Send a test event to each webhook of the broker's config, and wait for the answers.
      responses:
        "200":
          description: How each took it, also if some did not.
          content: {application/json: {schema: {$ref: "#/components/schemas/WebhookTrials"}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/admin/logs:
    get:
      summary: List the logs.
      parameters:
        - {$ref: "#/components/parameters/limit"}
        - {$ref: "#/components/parameters/after"}
      responses:
        "200":
          description: A page.
          content: {application/json: {schema: {$ref: "#/components/schemas/StoredLogList"}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/admin/logs/{name}:
    parameters:
      - {$ref: "#/components/parameters/name"}
    get:
      summary: Show how far each reader of a log has got.
      parameters:
        - {$ref: "#/components/parameters/limit"}
        - {$ref: "#/components/parameters/after"}
      responses:
        "200":
          description: The log, with a page of its readers.
          content: {application/json: {schema: {$ref: "#/components/schemas/LogProgress"}}}
        default: {$ref: "#/components/responses/Error"}
    delete:
      summary: Delete a log, on the broker and on every machine.
      responses:
        "204":
          description: Done.
        default: {$ref: "#/components/responses/Error"}
  /v1/admin/secrets:
    get:
      summary: List the secrets, and who may read them.
      parameters:
        - {$ref: "#/components/parameters/limit"}
        - {$ref: "#/components/parameters/after"}
      responses:
        "200":
          description: A page.
          content: {application/json: {schema: {$ref: "#/components/schemas/StoredSecretList"}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/admin/secrets/{name}:
    parameters:
      - {$ref: "#/components/parameters/name"}
    delete:
      summary: Delete a secret, on the broker and on its machines.
      responses:
        "204":
          description: Done.
        default: {$ref: "#/components/responses/Error"}
  /v1/admin/secrets/{name}/machines/{machine}:
    parameters:
      - {$ref: "#/components/parameters/name"}
      - {$ref: "#/components/parameters/machine"}
    put:
      summary: Let a machine read a secret.
      responses:
        "200":
          description: The key is wrapped for it.
          content: {application/json: {schema: {$ref: "#/components/schemas/Reader"}}}
        "202":
          description: The wrap is pending.
          content: {application/json: {schema: {$ref: "#/components/schemas/Reader"}}}
        default: {$ref: "#/components/responses/Error"}
    delete:
      summary: Serve a machine no more of a secret.
      responses:
        "204":
          description: Done.
        default: {$ref: "#/components/responses/Error"}
  /v1/admin/secrets/{name}/where:
    parameters:
      - {$ref: "#/components/parameters/name"}
    put:
      summary: Give a secret to every machine that matches a selector, now and later.
      requestBody:
        required: true
        content: {application/json: {schema: {$ref: "#/components/schemas/SecretSelection"}}}
      responses:
        "200":
          description: Every reader can read it.
          content: {application/json: {schema: {$ref: "#/components/schemas/StoredSecret"}}}
        "202":
          description: Some wraps are pending.
          content: {application/json: {schema: {$ref: "#/components/schemas/StoredSecret"}}}
        default: {$ref: "#/components/responses/Error"}
    delete:
      summary: Take a secret from the machines that only its selector picked.
      responses:
        "204":
          description: Done.
        default: {$ref: "#/components/responses/Error"}
  /v1/admin/audit:
    get:
      summary: Read the audit log.
      parameters:
        - {$ref: "#/components/parameters/order"}
        - {$ref: "#/components/parameters/limit"}
        - {$ref: "#/components/parameters/after"}
        - {$ref: "#/components/parameters/about"}
        - {$ref: "#/components/parameters/actor"}
        - {$ref: "#/components/parameters/since"}
        - {$ref: "#/components/parameters/until"}
      responses:
        "200":
          description: A page.
          content: {application/json: {schema: {$ref: "#/components/schemas/AuditLog"}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/admin/backup:
    get:
      summary: Take a consistent backup.
      responses:
        "200":
          description: The backup, which can be restored only with the broker's master key.
          headers:
            Qmesh-Master-Key-File: {required: true, schema: {type: string}, description: Where the broker has that key.}
          content: {application/octet-stream: {}}
        default: {$ref: "#/components/responses/Error"}
  /.well-known/oauth-authorization-server:
    get:
      summary: Get the metadata of RFC 8414. This and the routes under /oauth are on the broker's HTTPS alone.
      responses:
        "200":
          description: The metadata.
          content: {application/json: {schema: {$ref: "#/components/schemas/OAuthMetadata"}}}
        default: {$ref: "#/components/responses/OAuthError"}
  /oauth/device:
    post:
      summary: Start a device authorization (RFC 8628), for an operator's login or a machine.
      requestBody:
        content: {application/x-www-form-urlencoded: {schema: {$ref: "#/components/schemas/DeviceRequest"}}}
      responses:
        "200":
          description: The codes.
          content: {application/json: {schema: {$ref: "#/components/schemas/DeviceGrant"}}}
        default: {$ref: "#/components/responses/OAuthError"}
  /oauth/token:
    post:
      summary: Poll a device code, refresh a login, or prove an API key.
      requestBody:
        content: {application/x-www-form-urlencoded: {schema: {$ref: "#/components/schemas/TokenRequest"}}}
      responses:
        "200":
          description: A JWT, or a machine's registration code.
          content: {application/json: {schema: {$ref: "#/components/schemas/Token"}}}
        default: {$ref: "#/components/responses/OAuthError"}
  /oauth/revoke:
    post:
      summary: End the login of a refresh token or a JWT, or a registration code (RFC 7009). An API key's JWT gets unsupported_token_type.
      requestBody:
        content: {application/x-www-form-urlencoded: {schema: {$ref: "#/components/schemas/RevocationRequest"}}}
      responses:
        "200":
          description: It is ended, or was none.
          content: {application/json: {schema: {type: object}}}
        default: {$ref: "#/components/responses/OAuthError"}
  /oauth/challenge:
    post:
      summary: Get a single-use challenge for an API key.
      requestBody:
        content: {application/x-www-form-urlencoded: {schema: {$ref: "#/components/schemas/ChallengeRequest"}}}
      responses:
        "200":
          description: What to sign.
          content: {application/json: {schema: {$ref: "#/components/schemas/KeyChallenge"}}}
        default: {$ref: "#/components/responses/OAuthError"}
  /oauth/register:
    post:
      summary: Spend a registration code on an approved machine's certificate.
      requestBody:
        content: {application/x-www-form-urlencoded: {schema: {$ref: "#/components/schemas/Registration"}}}
      responses:
        "200":
          description: The certificate.
          content: {application/json: {schema: {$ref: "#/components/schemas/Registered"}}}
        default: {$ref: "#/components/responses/OAuthError"}
components:
  securitySchemes:
    login: {type: apiKey, in: header, name: Qmesh-Token, description: The token of a login to a local account.}
    operator: {type: http, scheme: bearer, bearerFormat: JWT, description: "From /oauth/token, for the admin API over HTTPS."}
  responses:
    OAuthError:
      description: A refusal in the form of RFC 6749.
      content: {application/json: {schema: {$ref: "#/components/schemas/OAuthError"}}}
    Error:
      description: An error of the mesh itself.
      headers:
        Qmesh-Error: {required: true, schema: {$ref: "#/components/schemas/Code"}}
        Qmesh-Request-Id: {schema: {type: string}, description: Names a call that has failed.}
      content: {application/json: {schema: {$ref: "#/components/schemas/Error"}}}
  parameters:
    where: {name: where, in: query, description: "A selector, such as site=paris. The answer gives it back.", schema: {type: string}}
    whereHeader: {name: Qmesh-Where, in: header, description: "A selector that narrows the machines. The answer gives it back.", schema: {type: string}}
    target: {name: target, in: path, required: true, schema: {type: string}, description: "MACHINE, MACHINE:DEVICE or @TYPE."}
    message: {name: message, in: path, required: true, schema: {type: string}, description: "The message type, with %2F for a slash."}
    path: {name: path, in: path, required: true, schema: {type: string}, description: "What follows the handler's prefix. It may have slashes."}
    name: {name: name, in: path, required: true, schema: {type: string}}
    id: {name: id, in: path, required: true, schema: {type: string}}
    machine: {name: machine, in: path, required: true, schema: {type: string}, description: "An ID, a fingerprint or a name."}
    role: {name: Qmesh-Role, in: header, schema: {type: string}, description: "The role to claim."}
    timeout: {name: Qmesh-Timeout, in: header, schema: {type: string}, description: "A deadline for the whole call, such as 5s."}
    status: {name: Qmesh-Status, in: header, schema: {type: integer, minimum: 200, maximum: 599, default: 200}}
    wait: {name: wait, in: query, schema: {type: string, default: 30s}, description: "At most 1h."}
    type: {name: type, in: query, schema: {type: string}, description: "Only devices of this type."}
    limit: {name: limit, in: query, schema: {type: integer, minimum: 1}}
    after: {name: after, in: query, schema: {type: string}, description: "The next of the page before."}
    about: {name: machine, in: query, schema: {type: string}, description: "Only events about this machine."}
    code: {name: name, in: path, required: true, schema: {type: string}, description: "A user code, in any case, with or without its dash."}
    user: {name: name, in: path, required: true, schema: {type: string}, description: "An operator's ID, email or name."}
    search: {name: q, in: query, schema: {type: string}, description: "A part of a name, or a whole ID, role or device type."}
    machineStatus: {name: status, in: query, schema: {type: string, enum: [pending, approved, expired, revoked, waiting, expiring, cloned, unwritable, offline]}}
    order: {name: order, in: query, schema: {type: string, enum: [oldest, newest], default: oldest}, description: "Which event comes first."}
    actor: {name: actor, in: query, schema: {type: string}}
    since: {name: since, in: query, schema: {type: string, format: date-time}}
    until: {name: until, in: query, schema: {type: string, format: date-time}}
    log: {name: log, in: path, required: true, schema: {type: string}}
    doc: {name: doc, in: query, required: true, schema: {type: string}, description: "The document's ID, of at most 256 bytes."}
    onlyDoc: {name: doc, in: query, schema: {type: string}, description: "Only this document's changes."}
    kind: {name: kind, in: query, schema: {type: string, enum: [create, change, snapshot, delete], default: change}}
    deps: {name: deps, in: query, allowEmptyValue: true, schema: {type: string}, description: "Hashes, with commas. If it is left out, the document's heads."}
    cursor: {name: after, in: query, schema: {type: string}, description: "The cursor of the page before."}
    afterVersion: {name: after, in: query, schema: {type: integer, minimum: 0}, description: "The version that the app has."}
    waitIfNone: {name: wait, in: query, schema: {type: string, default: 0s}, description: "How long to wait for something new. At most 1h."}
    escrow: {name: escrow, in: query, schema: {type: boolean, default: false}, description: "Also wrap this version's key for the broker."}
  schemas:
    Code:
      type: string
      enum: [invalid_request, invalid_target, unauthenticated, invalid_token, not_approved, revoked, not_allowed,
        device_not_found, device_type_not_found, unknown_message, not_found, conflict, invalid_state, request_gone,
        too_large, busy, internal, handler_unreachable, handler_failed, unsealed_peer, outcome_unknown,
        machine_offline, broker_unreachable, timeout]
    Error:
      type: object
      required: [code, message, hint]
      properties:
        code: {$ref: "#/components/schemas/Code"}
        message: {type: string}
        hint: {type: string}
    State: {type: string, enum: [unenrolled, connecting, provisioning, pending, connected, revoked]}
    Health:
      type: object
      required: [state]
      properties:
        state: {type: string}
        code: {$ref: "#/components/schemas/Code"}
        message: {type: string}
        hint: {type: string}
    Result:
      type: object
      required: [machine, device]
      properties:
        machine: {type: string}
        device: {type: string}
        status: {type: integer}
        body: {type: string}
        body_base64: {type: string, format: byte, description: In place of a body that is not UTF-8.}
        error: {$ref: "#/components/schemas/Error"}
        request_id: {type: string, description: "What this device's handler gets: the fan-out's own Qmesh-Request-Id, a dash and a number."}
    Ping:
      type: object
      required: [machine, round_trip_ms, via, legs]
      properties:
        machine: {type: string}
        round_trip_ms: {type: number}
        via: {type: string, example: broker, description: The kind of path. Later releases may add kinds.}
        legs: {type: array, items: {$ref: "#/components/schemas/Leg"}}
    Leg:
      type: object
      description: One link of a path. Each end is a machine's name or a broker's address.
      required: [from, to, transport]
      properties:
        from: {type: string}
        to: {type: string}
        transport: {type: string, example: quic}
    AccountList:
      type: object
      required: [accounts]
      properties:
        accounts: {type: array, items: {$ref: "#/components/schemas/Account"}}
    DeviceList:
      type: object
      required: [devices]
      properties:
        devices: {type: array, items: {$ref: "#/components/schemas/Device"}}
    Device:
      type: object
      required: [type, handlers]
      properties:
        name: {type: string}
        type: {type: string}
        handlers: {type: array, items: {$ref: "#/components/schemas/Handler"}}
        healthy: {type: boolean, description: "The verdict of its health checks, if it has one. A PUT ignores it."}
    MeshDeviceList:
      type: object
      required: [devices]
      properties:
        devices: {type: array, items: {$ref: "#/components/schemas/MeshDevice"}}
        where: {type: string, description: The selector that was applied.}
    Account:
      type: object
      required: [name, has_password, created_by, trusted]
      properties:
        name: {type: string}
        has_password: {type: boolean}
        created_by: {type: string}
        trusted: {type: boolean}
    NewAccount:
      type: object
      required: [name]
      properties:
        name: {type: string}
        salt: {type: string, format: byte}
        public_key: {type: string, format: byte}
    Challenge:
      type: object
      required: [challenge, expires_at]
      properties:
        salt: {type: string, format: byte}
        challenge: {type: string, format: byte}
        expires_at: {type: string, format: date-time}
    Proof:
      type: object
      required: [name]
      properties:
        name: {type: string}
        challenge: {type: string, format: byte}
        signature: {type: string, format: byte}
    Login:
      type: object
      required: [token]
      properties:
        token: {type: string}
    PasswordChange:
      type: object
      required: [name]
      properties:
        name: {type: string}
        challenge: {type: string, format: byte}
        signature: {type: string, format: byte}
        salt: {type: string, format: byte}
        public_key: {type: string, format: byte}
    Status:
      type: object
      required: [name, id, state, fingerprint, expires_at, broker, transport, roles, version, last_error]
      properties:
        name: {type: string}
        id: {type: string}
        state: {$ref: "#/components/schemas/State"}
        fingerprint: {type: string}
        expires_at: {type: string, format: date-time, nullable: true}
        broker: {type: string}
        transport: {type: string}
        transport_reason: {type: string, example: loss, description: "It is loss while the link is on TCP because packet loss held QUIC back."}
        roles: {type: array, items: {type: string}}
        admin_until: {type: string, format: date-time, nullable: true}
        version: {type: string}
        last_error: {type: string}
        refused: {type: boolean}
        disk_error: {type: string, description: "Why the machine can store nothing. It makes and handles calls all the same."}
        ca_pin: {type: string}
        code: {$ref: "#/components/schemas/EnrolmentCode"}
        labels: {$ref: "#/components/schemas/Labels"}
        selectors: {type: boolean, description: "The sidecar knows selectors. An older one would ignore one."}
    Diagnosis:
      type: object
      required: [checks]
      properties:
        checks: {type: array, items: {$ref: "#/components/schemas/Check"}}
    Up:
      type: object
      required: [join]
      properties:
        join: {type: string}
        provision_token: {type: string}
        ca_pin: {type: string}
        auth_token: {type: string}
        name: {type: string, description: "The one to enrol under, in place of the config's or the host's."}
    SelfAuthorize:
      type: object
      required: [token]
      properties:
        token: {type: string}
    Machine:
      type: object
      required: [id, name, fingerprint, status, online, roles, messages, devices, machine_ip, remote_ip, created_at, expires_at, cloned]
      properties:
        id: {type: string}
        name: {type: string}
        fingerprint: {type: string}
        status: {type: string, enum: [pending, approved, expired, revoked]}
        online: {type: boolean}
        roles: {type: array, items: {type: string}}
        messages: {type: array, items: {type: string}}
        devices: {type: array, items: {$ref: "#/components/schemas/MeshDevice"}}
        keyring_fingerprint: {type: string, description: Of its keys for logs and secrets. A qconn client has none.}
        next_name: {type: string, description: The name that it takes with its next certificate.}
        approve_off: {type: array, items: {type: string}, description: "In the answer to a revocation or a replacement, the tokens that thereby ceased to approve."}
        platform: {type: string}
        model: {type: string}
        machine_ip: {type: string}
        remote_ip: {type: string}
        created_at: {type: string, format: date-time}
        expires_at: {type: string, format: date-time}
        admin_until: {type: string, format: date-time, nullable: true}
        cloned: {type: boolean}
        disk_error: {type: string, description: "Why its sidecar could store nothing, when it was last heard from."}
        last_seen: {type: string, format: date-time, description: "When it last had a link to a broker: now, while it is online."}
        version: {type: string, description: "Of its sidecar, when it was last seen."}
        transport: {type: string}
        broker: {type: string, description: "In a cluster, the address of the one that it is connected to."}
        labels: {$ref: "#/components/schemas/Labels"}
    WebhookTrials:
      type: object
      required: [webhooks]
      properties:
        webhooks:
          type: array
          items:
            type: object
            required: [number, host, delivered]
            properties:
              number: {type: integer, description: "Its place in the config, from 1."}
              host: {type: string}
              delivered: {type: boolean}
              status: {type: integer, description: "Of its answer, if it gave one."}
              error: {type: string}
    BrokerList:
      type: object
      required: [brokers]
      properties:
        brokers:
          type: array
          items:
            type: object
            required: [address, state, machines, version, started_at, self]
            properties:
              address: {type: string}
              state: {type: string, enum: [serving, draining, cut-off, unreachable]}
              machines: {type: integer}
              version: {type: string}
              started_at: {type: string, format: date-time}
              self: {type: boolean, description: Marks the one that answers.}
    Site:
      type: object
      required: [name, online, offline, offline_machines, waiting, unhealthy]
      properties:
        name: {type: string}
        online: {type: integer}
        offline: {type: integer, description: "Machines that were let in, and have no link or an expired certificate."}
        offline_machines: {type: array, maxItems: 5, items: {type: string}, description: The names of the first few.}
        waiting: {type: integer, description: Machines that are not let in yet.}
        unhealthy: {type: integer, description: Devices of online machines that fail their health checks.}
    SiteList:
      type: object
      required: [sites, count, down, degraded, no_site]
      properties:
        sites: {type: array, items: {$ref: "#/components/schemas/Site"}}
        next: {type: string}
        count: {type: integer, description: The sites on all pages.}
        down: {type: integer, description: Sites with only offline machines.}
        degraded: {type: integer, description: Sites with both offline and online machines.}
        no_site: {$ref: "#/components/schemas/Site"}
        where: {type: string, description: The selector that was applied.}
    MachineList:
      type: object
      required: [machines]
      properties:
        machines: {type: array, items: {$ref: "#/components/schemas/Machine"}}
        next: {type: string}
        where: {type: string, description: The selector that was applied.}
    Approval:
      type: object
      properties:
        roles: {type: array, items: {type: string}}
        messages: {type: array, items: {type: string}}
        replace: {type: boolean}
        labels: {$ref: "#/components/schemas/Labels"}
    Labels:
      type: object
      maxProperties: 32
      additionalProperties: {type: string}
    LabelAssignment:
      type: object
      required: [labels]
      properties:
        labels: {$ref: "#/components/schemas/Labels"}
    Explanation:
      type: object
      required: [allowed, reason]
      properties:
        allowed: {type: boolean}
        reason: {type: string}
    RoleAssignment:
      type: object
      required: [roles]
      properties:
        roles: {type: array, items: {type: string}}
    ProvisionToken:
      type: object
      required: [id, note, source, pending, created_at]
      properties:
        id: {type: string}
        token: {type: string}
        join: {type: string}
        warning: {type: string, description: Why machines may not reach the address in join.}
        created_by: {type: string, description: "The maker, as the audit log names it."}
        note: {type: string}
        source: {type: string, enum: [config, api, invite]}
        machine: {type: string, description: The name that an invite gives.}
        roles: {type: array, items: {type: string}}
        expires_at: {type: string, format: date-time}
        labels: {$ref: "#/components/schemas/Labels"}
        approve: {type: boolean}
        approve_off: {type: string, description: Why a token that once approved no longer does.}
        withheld_roles: {type: array, items: {type: string}, description: Those of its roles that have gained an admin right or are not defined. Its machines wait for approval without them.}
        max_uses: {type: integer}
        uses: {type: integer, description: Counted for a token with terms.}
        ended: {type: string, description: Why it enrols no more machines.}
        pending: {type: integer}
        created_at: {type: string, format: date-time}
    NewProvisionToken:
      type: object
      properties:
        note: {type: string}
        roles: {type: array, items: {type: string}, description: None with an admin right.}
        labels: {$ref: "#/components/schemas/Labels"}
        approve: {type: boolean, description: Its machines come in by themselves. It needs expires_in or max_uses.}
        expires_in: {type: string, description: "A duration, such as 7d."}
        max_uses: {type: integer, minimum: 1, maximum: 1000000}
    NameAssignment:
      type: object
      required: [name]
      properties:
        name: {type: string}
    ProvisionTokenList:
      type: object
      required: [tokens]
      properties:
        tokens: {type: array, items: {$ref: "#/components/schemas/ProvisionToken"}}
        next: {type: string}
    AuthToken:
      type: object
      required: [token, expires_at]
      properties:
        token: {type: string}
        expires_at: {type: string, format: date-time}
    AuditLog:
      type: object
      required: [events]
      properties:
        events: {type: array, items: {$ref: "#/components/schemas/AuditEvent"}}
        next: {type: string}
    Tally:
      type: object
      required: [done, answered, failed]
      properties:
        done: {type: boolean}
        answered: {type: integer}
        failed: {type: integer}
        offline: {type: integer, description: "Further devices that could not be tried, since their machines are offline."}
        offline_machines: {type: array, items: {type: string}, description: Left out if the broker is too old to tell.}
        where: {type: string, description: The selector that was applied.}
    Handler:
      type: object
      required: [message]
      properties:
        message: {type: string}
        url: {type: string}
        timeout: {type: string, example: 10m}
        health: {type: string, example: /healthz, description: "A path to GET from the url's host, or tcp to connect."}
    MeshDevice:
      type: object
      required: [name, type, messages]
      properties:
        machine: {type: string}
        name: {type: string}
        type: {type: string}
        messages: {type: array, items: {type: string}}
        healthy: {type: boolean, description: "The verdict of its health checks, if it has one."}
    Check:
      type: object
      required: [name, verdict, detail]
      properties:
        name: {type: string}
        verdict: {type: string, enum: [ok, warn, fail, skip]}
        detail: {type: string}
        hint: {type: string}
    AuditEvent:
      type: object
      required: [id, time, actor, action, outcome, count]
      properties:
        id: {type: string}
        time: {type: string, format: date-time}
        actor: {type: string}
        actor_id: {type: string}
        action: {type: string}
        machine: {type: string}
        machine_id: {type: string}
        outcome: {type: string}
        detail: {type: string}
        count: {type: integer}
    Change:
      type: object
      required: [hash, doc, kind, deps, author, author_id, created_at, key_id, payload]
      properties:
        hash: {type: string}
        doc: {type: string}
        kind: {type: string, description: "create, change, snapshot or delete."}
        deps: {type: array, items: {type: string}}
        author: {type: string}
        author_id: {type: string}
        created_at: {type: string, format: date-time, description: "By its author's clock."}
        key_id: {type: string}
        payload: {type: string, format: byte}
        unsent: {type: boolean, description: "It is this machine's, and the broker has not accepted it so far."}
        unreadable: {type: boolean, description: "It does not decrypt, so doc, kind and payload are empty."}
    ChangeList:
      type: object
      required: [changes, cursor]
      properties:
        changes: {type: array, items: {$ref: "#/components/schemas/Change"}}
        cursor: {type: string}
        waiting: {type: integer, description: "As in Log; left out if it is 0."}
        behind: {type: integer, description: "As in Log; left out if it is 0."}
        missing_keys: {$ref: "#/components/schemas/MissingKeys"}
        write_only: {type: boolean, description: "The machine may append and not read, so it gets no new changes but its own."}
        error: {$ref: "#/components/schemas/Error"}
    Appended:
      type: object
      required: [hash]
      properties:
        hash: {type: string}
    Heads:
      type: object
      required: [heads]
      properties:
        heads: {type: array, items: {type: string}}
    Log:
      type: object
      required: [name, changes, waiting, behind, unsent, unsent_bytes]
      properties:
        name: {type: string}
        changes: {type: integer}
        waiting: {type: integer, description: "Further changes, which lack their key or a change that they build on."}
        behind: {type: integer, description: "Changes that the broker was last seen to have, and that the sync has not reached."}
        unsent: {type: integer}
        unsent_bytes: {type: integer}
        missing_keys: {$ref: "#/components/schemas/MissingKeys"}
        write_only: {type: boolean, description: "The machine may append and not read, which is no error."}
        error: {$ref: "#/components/schemas/Error"}
    MissingKeys:
      type: object
      description: Whose changes are under keys that nobody has wrapped for this machine.
      required: [authors]
      properties:
        authors: {type: array, maxItems: 16, items: {type: string}}
    LogList:
      type: object
      required: [logs]
      properties:
        logs: {type: array, items: {$ref: "#/components/schemas/Log"}}
    LogEvent:
      type: object
      required: [log]
      properties:
        log: {type: string}
    Secret:
      type: object
      required: [name, version]
      properties:
        name: {type: string}
        version: {type: integer}
    Reader:
      type: object
      required: [machine, machine_id, state]
      properties:
        machine: {type: string}
        machine_id: {type: string}
        state: {type: string, enum: [ready, pending]}
    StoredLog:
      type: object
      required: [name, changes, bytes, keys, readers, pending, updated_at]
      properties:
        name: {type: string}
        changes: {type: integer}
        bytes: {type: integer}
        keys: {type: integer}
        readers: {type: integer}
        pending: {type: array, items: {$ref: "#/components/schemas/Reader"}}
        updated_at: {type: string, format: date-time}
    LogProgress:
      type: object
      required: [name, changes, bytes, keys, readers, pending, updated_at, progress]
      properties:
        name: {type: string}
        changes: {type: integer}
        bytes: {type: integer}
        keys: {type: integer}
        readers: {type: integer}
        pending: {type: array, items: {$ref: "#/components/schemas/Reader"}}
        updated_at: {type: string, format: date-time}
        progress: {type: array, items: {$ref: "#/components/schemas/ReaderProgress"}}
        next: {type: string}
    ReaderProgress:
      type: object
      required: [machine, machine_id, state, online, changes, behind]
      properties:
        machine: {type: string}
        machine_id: {type: string}
        state: {type: string, enum: [ready, pending]}
        online: {type: boolean}
        changes: {type: integer, description: How many its sidecar has stored.}
        behind: {type: integer}
        synced_at: {type: string, format: date-time, description: Missing if it has never read the log.}
    SecretSelection:
      type: object
      required: [where]
      properties:
        where: {type: string, description: A selector without "$".}
    StoredLogList:
      type: object
      required: [logs]
      properties:
        logs: {type: array, items: {$ref: "#/components/schemas/StoredLog"}}
        next: {type: string}
    StoredSecret:
      type: object
      required: [name, version, creator, escrow, readers, updated_at]
      properties:
        name: {type: string}
        version: {type: integer}
        creator: {type: string}
        escrow: {type: boolean}
        where: {type: string, description: The selector that picks readers beside those assigned by name.}
        readers: {type: array, items: {$ref: "#/components/schemas/Reader"}}
        updated_at: {type: string, format: date-time}
    StoredSecretList:
      type: object
      required: [secrets]
      properties:
        secrets: {type: array, items: {$ref: "#/components/schemas/StoredSecret"}}
        next: {type: string}
    EnrolmentCode:
      type: object
      required: [user_code, verification_uri, verification_uri_complete, pin, expires_at]
      properties:
        user_code: {type: string}
        verification_uri: {type: string}
        verification_uri_complete: {type: string}
        pin: {type: string, description: "Of the root that this machine's handshake verified to."}
        expires_at: {type: string, format: date-time}
    Applicant:
      type: object
      required: [code, name, address, platform, model, version, pin, expires_at]
      properties:
        code: {type: string}
        name: {type: string}
        address: {type: string}
        platform: {type: string}
        model: {type: string}
        version: {type: string}
        pin: {type: string}
        holder: {type: string, description: "The ID of the machine that has the name, which approving must replace."}
        expires_at: {type: string, format: date-time}
    ApplicantList:
      type: object
      required: [applicants, more]
      properties:
        applicants:
          type: array
          items:
            type: object
            required: [name, address, platform, model, version, expires_at]
            properties:
              name: {type: string}
              address: {type: string}
              platform: {type: string}
              model: {type: string}
              version: {type: string}
              holder: {type: string, description: The ID of the machine that has the name.}
              expires_at: {type: string, format: date-time}
        more: {type: boolean, description: Others wait beyond the limit.}
    Admission:
      type: object
      properties:
        roles: {type: array, items: {type: string}}
        replace: {type: boolean}
        labels: {$ref: "#/components/schemas/Labels"}
    NewInvite:
      type: object
      required: [name]
      properties:
        name: {type: string}
        roles: {type: array, items: {type: string}}
        replace: {type: boolean}
        expires_in: {type: string, default: 24h, description: "Such as 1h or 7d. 1M is refused, since it may mean a month."}
        labels: {$ref: "#/components/schemas/Labels"}
    Operator:
      type: object
      required: [id, name, provider, roles, assigned, revoked]
      properties:
        id: {type: string}
        name: {type: string}
        email: {type: string}
        provider: {type: string}
        roles: {type: array, items: {type: string}}
        assigned: {type: boolean, description: "An admin has set the roles, in place of those that the groups give."}
        revoked: {type: boolean}
        signed_in_at: {type: string, format: date-time}
    RevocationOrder:
      type: object
      properties:
        all: {type: boolean, description: Also revoke the tokens and API keys that the answer lists.}
    Revocation:
      type: object
      required: [id, name, provider, roles, assigned, revoked, ended_invites, ended_auth_tokens, tokens, api_keys, all]
      properties:
        id: {type: string}
        name: {type: string}
        email: {type: string}
        provider: {type: string}
        roles: {type: array, items: {type: string}}
        assigned: {type: boolean}
        revoked: {type: boolean}
        signed_in_at: {type: string, format: date-time}
        ended_invites: {type: array, items: {$ref: "#/components/schemas/ProvisionToken"}}
        ended_auth_tokens: {type: integer}
        tokens: {type: array, items: {$ref: "#/components/schemas/ProvisionToken"}, description: "Made by the operator, or with one of api_keys."}
        api_keys: {type: array, items: {$ref: "#/components/schemas/APIKey"}, description: Likewise.}
        all: {type: boolean, description: "The tokens and API keys are revoked too. Otherwise they work on."}
    OperatorList:
      type: object
      required: [users]
      properties:
        users: {type: array, items: {$ref: "#/components/schemas/Operator"}}
        next: {type: string}
    BreakGlass:
      type: object
      required: [password]
      properties:
        password: {type: string, description: "Of 12 to 256 bytes."}
        roles: {type: array, items: {type: string}}
    Session:
      type: object
      required: [id, kind, user, user_id, address, user_agent, created_at, seen_at, expires_at]
      properties:
        id: {type: string}
        kind: {type: string, enum: [console, cli]}
        user: {type: string}
        user_id: {type: string}
        address: {type: string}
        user_agent: {type: string}
        created_at: {type: string, format: date-time}
        seen_at: {type: string, format: date-time}
        expires_at: {type: string, format: date-time}
    SessionList:
      type: object
      required: [sessions]
      properties:
        sessions: {type: array, items: {$ref: "#/components/schemas/Session"}}
        next: {type: string}
    NewAPIKey:
      type: object
      required: [name, public_key, roles]
      properties:
        name: {type: string}
        public_key: {type: string, description: "Ed25519, as PEM or as 32 bytes in base64."}
        roles: {type: array, items: {type: string}}
    APIKey:
      type: object
      required: [id, name, roles, created_by, created_at]
      properties:
        id: {type: string}
        name: {type: string}
        roles: {type: array, items: {type: string}}
        created_by: {type: string}
        created_at: {type: string, format: date-time}
    APIKeyList:
      type: object
      required: [api_keys]
      properties:
        api_keys: {type: array, items: {$ref: "#/components/schemas/APIKey"}}
        next: {type: string}
    Overview:
      type: object
      required: [machines, online, waiting, expiring, cloned, unwritable, calls, ca_expires_at]
      properties:
        machines: {type: integer}
        online: {type: integer}
        waiting: {$ref: "#/components/schemas/Attention"}
        expiring: {$ref: "#/components/schemas/Attention"}
        cloned: {$ref: "#/components/schemas/Attention"}
        unwritable: {$ref: "#/components/schemas/Attention"}
        offline: {$ref: "#/components/schemas/Attention"}
        calls: {type: array, items: {$ref: "#/components/schemas/Minute"}}
        ca_expires_at: {type: string, format: date-time}
        store:
          description: Present while this broker's disk or etcd refuses changes.
          type: object
          required: [state, message, hint]
          properties:
            state: {type: string, enum: [low, full, failing]}
            message: {type: string}
            hint: {type: string}
    Attention:
      type: object
      required: [count, machines]
      properties:
        count: {type: integer}
        machines: {type: array, items: {$ref: "#/components/schemas/Machine"}}
    Minute:
      type: object
      required: [answered, failed]
      properties:
        answered: {type: integer}
        failed: {type: integer}
    OAuthMetadata:
      type: object
      required: [issuer, device_authorization_endpoint, token_endpoint, revocation_endpoint, grant_types_supported,
        response_types_supported, scopes_supported, token_endpoint_auth_methods_supported, revocation_endpoint_auth_methods_supported]
      properties:
        issuer: {type: string}
        device_authorization_endpoint: {type: string}
        token_endpoint: {type: string}
        revocation_endpoint: {type: string}
        grant_types_supported: {type: array, items: {type: string}}
        response_types_supported: {type: array, items: {type: string}}
        scopes_supported: {type: array, items: {type: string}}
        token_endpoint_auth_methods_supported: {type: array, items: {type: string}}
        revocation_endpoint_auth_methods_supported: {type: array, items: {type: string}}
    OAuthError:
      type: object
      required: [error, error_description]
      properties:
        error:
          type: string
          enum: [authorization_pending, slow_down, access_denied, expired_token, invalid_grant, invalid_request,
            invalid_client, invalid_scope, unsupported_grant_type, unsupported_token_type, temporarily_unavailable]
        error_description: {type: string}
    DeviceRequest:
      type: object
      required: [client_id]
      properties:
        client_id: {type: string, enum: [qmesh-cli]}
        scope: {type: string, enum: [operator, machine], default: operator}
        name: {type: string, description: "A machine's, as is all that follows."}
        public_key: {type: string, description: "A SubjectPublicKeyInfo in base64."}
        platform: {type: string}
        model: {type: string}
        version: {type: string}
    DeviceGrant:
      type: object
      required: [device_code, user_code, verification_uri, verification_uri_complete, expires_in, interval]
      properties:
        device_code: {type: string}
        user_code: {type: string}
        verification_uri: {type: string}
        verification_uri_complete: {type: string}
        expires_in: {type: integer}
        interval: {type: integer}
    TokenRequest:
      type: object
      required: [client_id, grant_type]
      properties:
        client_id: {type: string, enum: [qmesh-cli]}
        grant_type: {type: string, enum: ["urn:ietf:params:oauth:grant-type:device_code", refresh_token, "urn:qmesh:grant-type:api-key"]}
        device_code: {type: string}
        refresh_token: {type: string}
        public_key: {type: string}
        challenge: {type: string}
        signature: {type: string}
    Token:
      type: object
      required: [access_token, token_type, expires_in]
      properties:
        access_token: {type: string}
        token_type: {type: string, enum: [Bearer, registration_code]}
        expires_in: {type: integer}
        refresh_token: {type: string}
        scope: {type: string}
    RevocationRequest:
      type: object
      required: [client_id, token]
      properties:
        client_id: {type: string, enum: [qmesh-cli]}
        token: {type: string}
        token_type_hint: {type: string, description: Ignored.}
    ChallengeRequest:
      type: object
      required: [client_id, public_key]
      properties:
        client_id: {type: string, enum: [qmesh-cli]}
        public_key: {type: string}
    KeyChallenge:
      type: object
      required: [challenge, expires_in]
      properties:
        challenge: {type: string}
        expires_in: {type: integer}
    Registration:
      type: object
      required: [client_id, registration_code, csr]
      properties:
        client_id: {type: string, enum: [qmesh-cli]}
        registration_code: {type: string}
        csr: {type: string, description: "PEM, for the name and key that were approved."}
    Registered:
      type: object
      required: [certificate]
      properties:
        certificate: {type: string, description: "PEM."}
