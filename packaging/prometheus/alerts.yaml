# Sample alert rules. They expect a scrape job named qmesh-broker, and the default cert_lifetime and quotas.
groups:
  - name: qmesh
    rules:
      - alert: QmeshBrokerDown
        expr: up{job="qmesh-broker"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: The broker does not answer, so no call passes.
      - alert: QmeshCAExpiresSoon
        expr: qmesh_broker_certificate_expiry_timestamp_seconds{certificate="ca"} - time() < 365 * 86400
        labels: {severity: warning}
        annotations:
          summary: The mesh's CA ends within a year. Changing it needs every machine to renew once.
      - alert: QmeshMachineExpiresSoon
        expr: qmesh_broker_certificate_expiry_timestamp_seconds{certificate="machine"} - time() < 7 * 86400
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: An approved machine has not renewed, and will need approval again in under a week.
      - alert: QmeshMachinesWaiting
        expr: qmesh_broker_machines{status="pending"} > 0
        for: 1h
        labels: {severity: info}
        annotations:
          summary: Machines are waiting for approval.
      - alert: QmeshMachineOffline
        # Every broker of a cluster gives the same count, and offline_after is the wait.
        expr: max by (job) (qmesh_broker_machines_offline) > 0
        labels: {severity: warning}
        annotations:
          summary: Approved machines have been away for offline_after; run qmesh admin machine list --offline.
      - alert: QmeshWebhooksStuck
        expr: max by (job) (qmesh_broker_webhook_deliveries_pending) > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: Events wait for a webhook's receiver, and are dropped after a day; run qmesh admin webhook test.
      - alert: QmeshClonedMachine
        expr: qmesh_broker_machines_cloned > 0
        labels: {severity: warning}
        annotations:
          summary: Two hosts have shown one machine's key.
      - alert: QmeshMachineUnwritable
        expr: qmesh_broker_machines_unwritable > 0 or qmesh_sidecar_state_writable == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: A machine's disk is read-only, full or failing; qmesh admin machine list marks it as unwritable.
      - alert: QmeshRenewalsFail
        expr: sum by (instance) (increase(qmesh_broker_renewals_total{result!="ok"}[1h])) > 5
        labels: {severity: warning}
        annotations:
          summary: The broker refuses or fails renewals; see the audit log.
      - alert: QmeshCallsFail
        expr: >-
          sum by (instance) (rate(qmesh_broker_calls_total{outcome!~"ok|cancelled"}[10m]))
          / sum by (instance) (rate(qmesh_broker_calls_total[10m])) > 0.05
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: More than 5% of calls end in an error of the mesh.
      - alert: QmeshQueuesFill
        expr: qmesh_broker_queued_bytes > 8 * 1024 * 1024
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Links take calls more slowly than they come.
      - alert: QmeshSidecarNotConnected
        expr: qmesh_sidecar_state{state="connected"} == 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The machine is not connected; run qmesh doctor on it.
      - alert: QmeshDeviceUnhealthy
        expr: qmesh_sidecar_devices{health="unhealthy"} > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: A device fails its health check; run qmesh doctor on the machine.
      - alert: QmeshChangesUnsent
        expr: qmesh_sidecar_log_backlog_changes > 0
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: Changes exist on this machine alone; run qmesh log list on it.
      - alert: QmeshBacklogFills
        expr: qmesh_sidecar_log_backlog_bytes > 0.8 * 256 * 1024 * 1024
        labels: {severity: critical}
        annotations:
          summary: Unsent changes are near backlog_quota, past which appends are refused.
      - alert: QmeshStorageFills
        expr: qmesh_broker_stored_bytes > 0.8 * 1024 * 1024 * 1024
        labels: {severity: warning}
        annotations:
          summary: Logs and secrets are near storage_quota, past which appends and puts are refused.
      - alert: QmeshStoreLow
        expr: qmesh_broker_store_state{state="low"} == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: etcd is near its quota or does not tell its size, so appends and puts are refused.
      - alert: QmeshStoreRefusesChanges
        expr: qmesh_broker_store_state{state=~"full|failing"} == 1
        labels: {severity: critical}
        annotations:
          summary: The broker's disk or etcd is full or failing; the broker's log says what to do.
      - alert: QmeshWrapsPending
        expr: qmesh_broker_wraps_pending > 0
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: Readers lack keys of logs or secrets; bring a machine online that holds them.
      - alert: QmeshEtcdAway
        expr: qmesh_broker_cluster_staleness_seconds > 30
        labels: {severity: critical}
        annotations:
          summary: The broker has no news from etcd; it refuses changes, and closes its links after cluster.max_stale.
