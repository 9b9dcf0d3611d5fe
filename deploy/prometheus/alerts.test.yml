# Each alert fires for the instance a, and not before its time, nor for b, which is well.
rule_files: [alerts.yml]
evaluation_interval: 1m

tests:
  - name: down
    interval: 1m
    input_series:
      - series: 'up{job="abegate", instance="a"}'
        values: 1 0x20
      - series: 'up{job="abegate", instance="b"}'
        values: 1x21
    alert_rule_test:
      - eval_time: 1m
        alertname: AbegateDown
        exp_alerts: []
      - eval_time: 2m
        alertname: AbegateDown
        exp_alerts:
          - exp_labels: {severity: critical, job: abegate, instance: a}
            exp_annotations:
              summary: a does not answer.

  - name: not ready
    interval: 1m
    input_series:
      - series: 'abegate_ready{job="abegate", instance="a"}'
        values: 1 0x20
      - series: 'abegate_ready{job="abegate", instance="b"}'
        values: 1x21
    alert_rule_test:
      - eval_time: 2m
        alertname: AbegateNotReady
        exp_alerts: []
      - eval_time: 3m
        alertname: AbegateNotReady
        exp_alerts:
          - exp_labels: {severity: critical, job: abegate, instance: a}
            exp_annotations:
              summary: a can serve nobody. Its /readyz says why.

  - name: policy service
    interval: 1m
    input_series:
      - series: 'abegate_policy_up{job="abegate", instance="a"}'
        values: 1 0x20
      - series: 'abegate_policy_up{job="abegate", instance="b"}'
        values: 1x21
    alert_rule_test:
      - eval_time: 1m
        alertname: AbegatePolicyServiceDown
        exp_alerts: []
      - eval_time: 2m
        alertname: AbegatePolicyServiceDown
        exp_alerts:
          - exp_labels: {severity: critical, job: abegate, instance: a}
            exp_annotations:
              summary: a does not hear the policy service.

  - name: database
    interval: 1m
    input_series:
      - series: 'abegate_database_up{job="abegate", instance="a"}'
        values: 1 0x20
      - series: 'abegate_database_up{job="abegate", instance="b"}'
        values: 1x21
    alert_rule_test:
      - eval_time: 1m
        alertname: AbegateDatabaseDown
        exp_alerts: []
      - eval_time: 2m
        alertname: AbegateDatabaseDown
        exp_alerts:
          - exp_labels: {severity: critical, job: abegate, instance: a}
            exp_annotations:
              summary: a does not hear the database.

  - name: an export, unless the cause has its own alert
    interval: 1m
    input_series:
      - series: 'abegate_export_up{job="abegate", instance="a", export="/hr"}'
        values: 1 0x5
      - series: 'abegate_export_up{job="abegate", instance="a", export="/eng"}'
        values: 1x6
      - series: 'abegate_export_up{job="abegate", instance="c", export="/hr"}'
        values: 0x6
      - series: 'abegate_policy_up{job="abegate", instance="c"}'
        values: 0x6
      - series: 'abegate_export_up{job="abegate", instance="d", export="/hr"}'
        values: 0x6
      - series: 'abegate_database_up{job="abegate", instance="d"}'
        values: 0x6
    alert_rule_test:
      - eval_time: 1m
        alertname: AbegateExportDown
        exp_alerts: []
      - eval_time: 2m
        alertname: AbegateExportDown
        exp_alerts:
          - exp_labels: {severity: critical, job: abegate, instance: a, export: /hr}
            exp_annotations:
              summary: a cannot serve /hr.

  - name: the first error, and a later one
    interval: 1m
    input_series:
      - series: 'abegate_nfs_operations_total{job="abegate", instance="a", operation="READ", status="IO"}'
        values: _x5 1x24 2x20
      - series: 'abegate_nfs_operations_total{job="abegate", instance="b", operation="LOOKUP", status="NOENT"}'
        values: 0+9x50
    alert_rule_test:
      - eval_time: 4m
        alertname: AbegateServerErrors
        exp_alerts: []
      - eval_time: 6m
        alertname: AbegateServerErrors
        exp_alerts:
          - exp_labels: {severity: warning, job: abegate, instance: a, status: IO}
            exp_annotations:
              summary: a has answered clients with IO.
      - eval_time: 20m
        alertname: AbegateServerErrors
        exp_alerts: []
      - eval_time: 31m
        alertname: AbegateServerErrors
        exp_alerts:
          - exp_labels: {severity: warning, job: abegate, instance: a, status: IO}
            exp_annotations:
              summary: a has answered clients with IO.
      - eval_time: 45m
        alertname: AbegateServerErrors
        exp_alerts: []

  - name: slow round trips
    interval: 1m
    input_series:
      - series: 'abegate_smb_round_trip_seconds_bucket{job="abegate", instance="a", command="READ", le="1.0"}'
        values: 0+80x20
      - series: 'abegate_smb_round_trip_seconds_bucket{job="abegate", instance="a", command="READ", le="2.5"}'
        values: 0+100x20
      - series: 'abegate_smb_round_trip_seconds_bucket{job="abegate", instance="a", command="READ", le="+Inf"}'
        values: 0+100x20
      - series: 'abegate_smb_round_trip_seconds_bucket{job="abegate", instance="b", command="READ", le="1.0"}'
        values: 0+95x20
      - series: 'abegate_smb_round_trip_seconds_bucket{job="abegate", instance="b", command="READ", le="2.5"}'
        values: 0+100x20
      - series: 'abegate_smb_round_trip_seconds_bucket{job="abegate", instance="b", command="READ", le="+Inf"}'
        values: 0+100x20
    alert_rule_test:
      - eval_time: 9m
        alertname: AbegateSlowSmbServer
        exp_alerts: []
      - eval_time: 12m
        alertname: AbegateSlowSmbServer
        exp_alerts:
          - exp_labels: {severity: warning, job: abegate, instance: a}
            exp_annotations:
              summary: A tenth of the SMB round trips of a take over a second.

  - name: several users
    interval: 1m
    input_series:
      - series: 'abegate_clients_with_several_users{job="abegate", instance="a"}'
        values: 0 2x20
      - series: 'abegate_clients_with_several_users{job="abegate", instance="b"}'
        values: 0x21
    alert_rule_test:
      - eval_time: 5m
        alertname: AbegateSeveralUsersOnSharedPath
        exp_alerts: []
      - eval_time: 6m
        alertname: AbegateSeveralUsersOnSharedPath
        exp_alerts:
          - exp_labels: {severity: warning, job: abegate, instance: a}
            exp_annotations:
              summary: Names can leak between the users of 2 clients of a.

  - name: reload
    interval: 1m
    input_series:
      - series: 'abegate_last_reload_successful{job="abegate", instance="a"}'
        values: 1 0x20
      - series: 'abegate_last_reload_successful{job="abegate", instance="b"}'
        values: 1x21
    alert_rule_test:
      - eval_time: 5m
        alertname: AbegateReloadRefused
        exp_alerts: []
      - eval_time: 6m
        alertname: AbegateReloadRefused
        exp_alerts:
          - exp_labels: {severity: warning, job: abegate, instance: a}
            exp_annotations:
              summary: a has refused its new configuration, and keeps the old.

  - name: grace
    interval: 1m
    input_series:
      - series: 'abegate_in_grace{job="abegate", instance="a"}'
        values: 0 1x20
      - series: 'abegate_in_grace{job="abegate", instance="b"}'
        values: 0x21
    alert_rule_test:
      - eval_time: 5m
        alertname: AbegateLongGrace
        exp_alerts: []
      - eval_time: 6m
        alertname: AbegateLongGrace
        exp_alerts:
          - exp_labels: {severity: warning, job: abegate, instance: a}
            exp_annotations:
              summary: a still opens no file, as it waits for clients to reclaim.

  - name: an address that moves away and back is not flapping
    interval: 1m
    input_series:
      - series: 'abegate_takeovers_total{job="abegate", instance="a"}'
        values: 1x4 2x15 2+1x10
      - series: 'abegate_takeovers_total{job="abegate", instance="b"}'
        values: 0 1x19 1+1x10
      - series: 'abegate_service_address_held{job="abegate", instance="a", address="10.0.0.9:2049"}'
        values: 1x31
    alert_rule_test:
      - eval_time: 10m
        alertname: AbegateAddressesFlapping
        exp_alerts: []
      - eval_time: 25m
        alertname: AbegateAddressesFlapping
        exp_alerts:
          - exp_labels: {severity: warning, job: abegate}
            exp_annotations:
              summary: Service addresses keep moving between gateways.

  - name: descriptors
    interval: 1m
    input_series:
      - series: 'process_open_fds{job="abegate", instance="a"}'
        values: 10 900x9
      - series: 'process_max_fds{job="abegate", instance="a"}'
        values: 1024x10
      - series: 'process_open_fds{job="abegate", instance="b"}'
        values: 800x10
      - series: 'process_max_fds{job="abegate", instance="b"}'
        values: 1024x10
    alert_rule_test:
      - eval_time: 5m
        alertname: AbegateFewDescriptorsLeft
        exp_alerts: []
      - eval_time: 6m
        alertname: AbegateFewDescriptorsLeft
        exp_alerts:
          - exp_labels: {severity: warning, job: abegate, instance: a}
            exp_annotations:
              summary: a is near its limit of open files.
