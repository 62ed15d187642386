groups:
  - name: shm-daemon
    rules:
      - alert: ShmDaemonDown
        expr: up{job="shm-daemon"} == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} does not answer. Its structures are not being watched."

      - alert: ShmDaemonMissing
        expr: absent(up{job="shm-daemon"})
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "Prometheus knows of no daemon to scrape."

      - alert: ShmDaemonUnhealthy
        expr: shm_healthy == 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} is stuck, or a structure has stopped. /healthz says why."

      - alert: ShmBehind
        expr: shm_backlog_seconds > 300
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "The numbers of {{ $labels.structure }} are over 5 minutes behind its readings."

      - alert: ShmBrokerUnreachable
        expr: shm_mqtt_connected == 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} gets nothing from its broker. /readyz says why."

      # A structure that is only inspected is left alone. Widen 2h for loggers that upload less often.
      # Once it has fired it holds itself, since the week that it looks back on is soon empty too.
      - alert: ShmNoReadings
        expr: >-
          increase(shm_records_total{outcome="accepted"}[2h]) == 0
          and on (instance, structure) (
            increase(shm_records_total{outcome="accepted"}[7d] offset 2h) > 100
            or max_over_time(ALERTS{alertname="ShmNoReadings"}[1d])
          )
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.structure }} used to get readings, and has had none for 2 hours."

      - alert: ShmNoResult
        expr: >-
          shm_alert_reliability_index
          unless on (instance, structure, model, limit_state) shm_reliability_index
        for: 30m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.structure }} has no number for {{ $labels.limit_state }}, so its alert cannot fire."

      # One alert for a limit, whichever of its horizons are in doubt.
      - alert: ShmResultInDoubt
        expr: max without (horizon_years, period) (shm_result_in_doubt) == 1
        for: 30m
        labels: { severity: warning }
        annotations:
          summary: "A number of {{ $labels.structure }} for {{ $labels.limit_state }} cannot be relied on. Its status page says why."

      - alert: ShmRejecting
        expr: >-
          sum without (outcome) (increase(shm_records_total{outcome="rejected"}[1h]))
          > 5 + 0.1 * sum without (outcome) (increase(shm_records_total[1h]))
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "Over a tenth of the records of {{ $labels.structure }} are rejected. Its rejected/ data set says why."

      - alert: ShmStructureDown
        expr: shm_structure_up == 0
        for: 10m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.structure }} is not being processed. /readyz says why."

      - alert: ShmStructureFileBroken
        expr: shm_structure_file_errors > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "A structure file of {{ $labels.instance }} does not load. The log names the key."

      - alert: ShmWorkersCrashing
        expr: increase(shm_worker_restarts_total[30m]) > 2
        labels: { severity: warning }
        annotations:
          summary: "The workers of {{ $labels.instance }} keep dying. Look at its log and its memory."

      - alert: ShmJournalUnwritable
        expr: shm_journal_writable == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} cannot store readings. Free some disk space."

      - alert: ShmDiskFilling
        expr: shm_data_free_bytes < 500e6 or predict_linear(shm_data_free_bytes[6h], 3 * 86400) < 0
        for: 1h
        labels: { severity: warning }
        annotations:
          summary: "The disk of {{ $labels.instance }} has under 500 MB free, or will be full within 3 days."

      - alert: ShmNotificationsStuck
        expr: shm_notifications_wait_seconds > 300
        labels: { severity: critical }
        annotations:
          summary: "Alerts have waited over 5 minutes for {{ $labels.receiver }} of {{ $labels.instance }}."

      - alert: ShmNotificationAbandoned
        expr: increase(shm_notifications_abandoned_total[1h]) > 0
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.receiver }} of {{ $labels.instance }} would not take an alert. The log names it."

      # A second way for a structure's alerts, used only while the daemon is not sending them itself.
      # Each keeps its own severity.
      - alert: ShmStructureAlert
        expr: >-
          shm_alert_firing == 1
          unless on (instance) shm_notifications_receiver_up{kind="alertmanager"} == 1
        annotations:
          summary: "{{ $labels.structure }}: {{ $labels.name }} is firing. Its status page says why."
