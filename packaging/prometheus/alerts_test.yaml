rule_files: [alerts.yaml]
tests:
  - interval: 1m
    input_series:
      - {series: 'qmesh_sidecar_devices{instance="sick",health="unhealthy"}', values: 1x10}
      - {series: 'qmesh_sidecar_devices{instance="well",health="unhealthy"}', values: 1 1 0x8}
      - {series: 'qmesh_sidecar_devices{instance="well",health="healthy"}', values: 1x10}
    alert_rule_test:
      - alertname: QmeshDeviceUnhealthy
        eval_time: 8m
        exp_alerts:
          - exp_labels: {severity: warning, instance: sick, health: unhealthy}
            exp_annotations: {summary: A device fails its health check; run qmesh doctor on the machine.}
  - interval: 1m
    input_series:
      - {series: 'qmesh_broker_calls_total{instance="sick",outcome="ok"}', values: 0+90x30}
      - {series: 'qmesh_broker_calls_total{instance="sick",outcome="timeout"}', values: 0+10x30}
      - {series: 'qmesh_broker_calls_total{instance="well",outcome="ok"}', values: 0+90x30}
      - {series: 'qmesh_broker_calls_total{instance="well",outcome="cancelled"}', values: 0+10x30}
    alert_rule_test:
      - alertname: QmeshCallsFail
        eval_time: 25m
        exp_alerts:
          - exp_labels: {severity: warning, instance: sick}
            exp_annotations: {summary: More than 5% of calls end in an error of the mesh.}
  - interval: 1m
    input_series:
      - {series: 'qmesh_sidecar_log_backlog_changes{instance="stuck"}', values: 3x90}
      - {series: 'qmesh_sidecar_log_backlog_changes{instance="busy"}', values: 3x30 0 3x60}
    alert_rule_test:
      - alertname: QmeshChangesUnsent
        eval_time: 70m
        exp_alerts:
          - exp_labels: {severity: warning, instance: stuck}
            exp_annotations: {summary: Changes exist on this machine alone; run qmesh log list on it.}
  - interval: 1m
    input_series:
      - {series: 'qmesh_broker_store_state{instance="sick",state="full"}', values: 0 1 1}
      - {series: 'qmesh_broker_store_state{instance="well",state="full"}', values: 0 0 0}
      - {series: 'qmesh_broker_store_state{instance="well",state="ok"}', values: 1 1 1}
    alert_rule_test:
      - alertname: QmeshStoreRefusesChanges
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: critical, instance: sick, state: full}
            exp_annotations: {summary: The broker's disk or etcd is full or failing; the broker's log says what to do.}
  - interval: 1m
    input_series:
      - {series: 'qmesh_broker_machines_offline{job="qmesh-broker",instance="east"}', values: 0 2 2 0}
      - {series: 'qmesh_broker_machines_offline{job="qmesh-broker",instance="west"}', values: 0 2 2 0}
    alert_rule_test:
      - {alertname: QmeshMachineOffline, eval_time: 0m}
      - alertname: QmeshMachineOffline
        eval_time: 1m
        exp_alerts:
          - exp_labels: {severity: warning, job: qmesh-broker}
            exp_annotations: {summary: Approved machines have been away for offline_after; run qmesh admin machine list --offline.}
      - {alertname: QmeshMachineOffline, eval_time: 3m}
  - interval: 1m
    input_series:
      - {series: 'qmesh_broker_webhook_deliveries_pending{job="qmesh-broker",instance="east"}', values: 3x20 0x20}
      - {series: 'qmesh_broker_webhook_deliveries_pending{job="qmesh-broker",instance="west"}', values: 0x20 3x20}
    alert_rule_test:
      - {alertname: QmeshWebhooksStuck, eval_time: 25m}
      - alertname: QmeshWebhooksStuck
        eval_time: 35m
        exp_alerts:
          - exp_labels: {severity: warning, job: qmesh-broker}
            exp_annotations: {summary: "Events wait for a webhook's receiver, and are dropped after a day; run qmesh admin webhook test."}
