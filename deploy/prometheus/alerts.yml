# docs/monitoring.md says what to do about each. `promtool test rules alerts.test.yml` tests them.
groups:
  - name: abegate
    rules:
      - alert: AbegateDown
        expr: up{job="abegate"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer."

      - alert: AbegateNotReady
        expr: abegate_ready == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} can serve nobody. Its /readyz says why."

      - alert: AbegatePolicyServiceDown
        expr: abegate_policy_up == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not hear the policy service."

      - alert: AbegateDatabaseDown
        expr: abegate_database_up == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not hear the database."

      # Either of those two takes every export down, and has an alert of its own.
      - alert: AbegateExportDown
        expr: >-
          abegate_export_up == 0
          unless on (job, instance) (abegate_policy_up == 0 or abegate_database_up == 0)
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot serve {{ $labels.export }}."

      # A series begins with its first failure, in which increase() sees no increase.
      - alert: AbegateServerErrors
        expr: >-
          count by (job, instance, status) (
            increase(abegate_nfs_operations_total{status=~"SERVERFAULT|IO"}[10m]) > 0
            or abegate_nfs_operations_total{status=~"SERVERFAULT|IO"}
            unless last_over_time(abegate_nfs_operations_total{status=~"SERVERFAULT|IO"}[1h] offset 10m)
          )
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has answered clients with {{ $labels.status }}."

      - alert: AbegateSlowSmbServer
        expr: >-
          histogram_quantile(0.9, sum by (job, instance, le) (
            rate(abegate_smb_round_trip_seconds_bucket[5m]))) > 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "A tenth of the SMB round trips of {{ $labels.instance }} take over a second."

      - alert: AbegateSeveralUsersOnSharedPath
        expr: abegate_clients_with_several_users > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Names can leak between the users of {{ $value }} clients of {{ $labels.instance }}."

      - alert: AbegateReloadRefused
        expr: abegate_last_reload_successful == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has refused its new configuration, and keeps the old."

      - alert: AbegateLongGrace
        expr: abegate_in_grace == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} still opens no file, as it waits for clients to reclaim."

      - alert: AbegateAddressesFlapping
        expr: >-
          sum by (job) (increase(abegate_takeovers_total[15m]))
          > 2 * count by (job) (abegate_service_address_held) + 2
        labels: {severity: warning}
        annotations:
          summary: Service addresses keep moving between gateways.

      - alert: AbegateFewDescriptorsLeft
        expr: process_open_fds{job="abegate"} / process_max_fds{job="abegate"} > 0.8
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is near its limit of open files."
