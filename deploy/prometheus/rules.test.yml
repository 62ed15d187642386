# promtool test rules deploy/prometheus/rules.test.yml
# Each rule is quiet at the first time given, and fires at the second. Samples are a minute apart.
rule_files: [rules.yml]
evaluation_interval: 1m

tests:
  - interval: 1m
    input_series:
      - series: 'up{job="shm-daemon", instance="a"}'
        values: 1x9 0x60
    alert_rule_test:
      - { eval_time: 11m, alertname: ShmDaemonDown }
      - eval_time: 13m
        alertname: ShmDaemonDown
        exp_alerts:
          - exp_labels: { job: shm-daemon, instance: a, severity: critical }
            exp_annotations:
              summary: "a does not answer. Its structures are not being watched."

  - interval: 1m
    input_series:
      - series: 'up{job="shm-daemon", instance="a"}'
        values: 1x9 stale
    alert_rule_test:
      - { eval_time: 12m, alertname: ShmDaemonMissing }
      - eval_time: 16m
        alertname: ShmDaemonMissing
        exp_alerts:
          - exp_labels: { job: shm-daemon, severity: critical }
            exp_annotations:
              summary: "Prometheus knows of no daemon to scrape."

  - interval: 1m
    input_series:
      - series: 'shm_healthy{instance="a"}'
        values: 1x9 0x60
    alert_rule_test:
      - { eval_time: 13m, alertname: ShmDaemonUnhealthy }
      - eval_time: 16m
        alertname: ShmDaemonUnhealthy
        exp_alerts:
          - exp_labels: { instance: a, severity: critical }
            exp_annotations:
              summary: "a is stuck, or a structure has stopped. /healthz says why."

  - interval: 1m
    input_series:
      - series: 'shm_backlog_seconds{instance="a", structure="pier"}'
        values: 0+60x60
    alert_rule_test:
      - { eval_time: 9m, alertname: ShmBehind }
      - eval_time: 12m
        alertname: ShmBehind
        exp_alerts:
          - exp_labels: { instance: a, structure: pier, severity: warning }
            exp_annotations:
              summary: "The numbers of pier are over 5 minutes behind its readings."

  - interval: 1m
    input_series:
      - series: 'shm_mqtt_connected{instance="a"}'
        values: 1x9 0x60
    alert_rule_test:
      - { eval_time: 13m, alertname: ShmBrokerUnreachable }
      - eval_time: 16m
        alertname: ShmBrokerUnreachable
        exp_alerts:
          - exp_labels: { instance: a, severity: critical }
            exp_annotations:
              summary: "a gets nothing from its broker. /readyz says why."

  - interval: 1m
    input_series:
      - series: 'shm_records_total{instance="a", outcome="accepted", structure="pier"}'
        values: 0+1x300 300x200
      - series: 'shm_records_total{instance="a", outcome="accepted", structure="inspected"}'
        values: 0x100 1x400
    alert_rule_test:
      - { eval_time: 410m, alertname: ShmNoReadings }
      - eval_time: 430m
        alertname: ShmNoReadings
        exp_alerts:
          - exp_labels: { instance: a, structure: pier, outcome: accepted, severity: critical }
            exp_annotations:
              summary: "pier used to get readings, and has had none for 2 hours."

  - interval: 1m
    input_series:
      - series: 'shm_alert_reliability_index{instance="a", model="m", limit_state="yield", structure="pier"}'
        values: 3x60
      - series: 'shm_reliability_index{instance="a", model="m", limit_state="yield", horizon_years="0", structure="pier"}'
        values: 4x9 stale
    alert_rule_test:
      - { eval_time: 35m, alertname: ShmNoResult }
      - eval_time: 45m
        alertname: ShmNoResult
        exp_alerts:
          - exp_labels: { instance: a, structure: pier, model: m, limit_state: yield, severity: warning }
            exp_annotations:
              summary: "pier has no number for yield, so its alert cannot fire."

  - interval: 1m
    input_series:
      - series: 'shm_result_in_doubt{instance="a", model="m", limit_state="yield", period="annual", horizon_years="0", structure="pier"}'
        values: 0x60
      - series: 'shm_result_in_doubt{instance="a", model="m", limit_state="yield", period="annual", horizon_years="10", structure="pier"}'
        values: 0x9 1x20 0x30
      - series: 'shm_result_in_doubt{instance="a", model="m", limit_state="yield", period="annual", horizon_years="50", structure="pier"}'
        values: 0x19 1x40
      - series: 'shm_result_in_doubt{instance="a", model="m", limit_state="passing", period="annual", horizon_years="0", structure="pier"}'
        values: 0x9 1x20 0x30
    alert_rule_test:
      - { eval_time: 35m, alertname: ShmResultInDoubt }
      - eval_time: 45m
        alertname: ShmResultInDoubt
        exp_alerts:
          - exp_labels: { instance: a, structure: pier, model: m, limit_state: yield, severity: warning }
            exp_annotations:
              summary: "A number of pier for yield cannot be relied on. Its status page says why."

  - interval: 1m
    input_series:
      - series: 'shm_records_total{instance="a", outcome="accepted", structure="pier"}'
        values: 0+10x200
      - series: 'shm_records_total{instance="a", outcome="rejected", structure="pier"}'
        values: 0+0.5x100 55+5x99
    alert_rule_test:
      - { eval_time: 100m, alertname: ShmRejecting }
      - eval_time: 150m
        alertname: ShmRejecting
        exp_alerts:
          - exp_labels: { instance: a, structure: pier, severity: warning }
            exp_annotations:
              summary: "Over a tenth of the records of pier are rejected. Its rejected/ data set says why."

  - interval: 1m
    input_series:
      - series: 'shm_structure_up{instance="a", structure="pier"}'
        values: 0x4 1x4 0x60
    alert_rule_test:
      - { eval_time: 18m, alertname: ShmStructureDown }
      - eval_time: 22m
        alertname: ShmStructureDown
        exp_alerts:
          - exp_labels: { instance: a, structure: pier, severity: critical }
            exp_annotations:
              summary: "pier is not being processed. /readyz says why."

  - interval: 1m
    input_series:
      - series: 'shm_structure_file_errors{instance="a"}'
        values: 0x9 1x60
    alert_rule_test:
      - { eval_time: 13m, alertname: ShmStructureFileBroken }
      - eval_time: 16m
        alertname: ShmStructureFileBroken
        exp_alerts:
          - exp_labels: { instance: a, severity: warning }
            exp_annotations:
              summary: "A structure file of a does not load. The log names the key."

  - interval: 1m
    input_series:
      - series: 'shm_worker_restarts_total{instance="a"}'
        values: 0x9 1x9 2 3 4x20
    alert_rule_test:
      - { eval_time: 18m, alertname: ShmWorkersCrashing }
      - eval_time: 25m
        alertname: ShmWorkersCrashing
        exp_alerts:
          - exp_labels: { instance: a, severity: warning }
            exp_annotations:
              summary: "The workers of a keep dying. Look at its log and its memory."

  - interval: 1m
    input_series:
      - series: 'shm_journal_writable{instance="a"}'
        values: 1x9 0x60
    alert_rule_test:
      - { eval_time: 9m, alertname: ShmJournalUnwritable }
      - eval_time: 12m
        alertname: ShmJournalUnwritable
        exp_alerts:
          - exp_labels: { instance: a, severity: critical }
            exp_annotations:
              summary: "a cannot store readings. Free some disk space."

  - interval: 1m
    input_series:
      - series: 'shm_data_free_bytes{instance="a"}'
        values: 9000000000x400 9000000000-10000000x400
    alert_rule_test:
      - { eval_time: 400m, alertname: ShmDiskFilling }
      - eval_time: 700m
        alertname: ShmDiskFilling
        exp_alerts:
          - exp_labels: { instance: a, severity: warning }
            exp_annotations:
              summary: "The disk of a has under 500 MB free, or will be full within 3 days."

  - interval: 1m
    input_series:
      - series: 'shm_notifications_wait_seconds{instance="a", kind="webhook", receiver="webhook-1"}'
        values: 0+60x60
    alert_rule_test:
      - { eval_time: 4m, alertname: ShmNotificationsStuck }
      - eval_time: 7m
        alertname: ShmNotificationsStuck
        exp_alerts:
          - exp_labels: { instance: a, kind: webhook, receiver: webhook-1, severity: critical }
            exp_annotations:
              summary: "Alerts have waited over 5 minutes for webhook-1 of a."

  - interval: 1m
    input_series:
      - series: 'shm_notifications_abandoned_total{instance="a", kind="webhook", receiver="webhook-1"}'
        values: 0x9 1x60
    alert_rule_test:
      - { eval_time: 9m, alertname: ShmNotificationAbandoned }
      - eval_time: 12m
        alertname: ShmNotificationAbandoned
        exp_alerts:
          - exp_labels: { instance: a, kind: webhook, receiver: webhook-1, severity: critical }
            exp_annotations:
              summary: "webhook-1 of a would not take an alert. The log names it."

  - interval: 1m
    input_series:
      - series: 'shm_alert_firing{instance="a", name="yield", severity="critical", structure="pier"}'
        values: 1x60
      - series: 'shm_alert_firing{instance="a", name="data_gap", severity="warning", structure="pier"}'
        values: 1x60
      - series: 'shm_notifications_receiver_up{instance="a", kind="alertmanager"}'
        values: 1x9 0x60
    alert_rule_test:
      - { eval_time: 9m, alertname: ShmStructureAlert }
      - eval_time: 12m
        alertname: ShmStructureAlert
        exp_alerts:
          - exp_labels: { instance: a, structure: pier, name: yield, severity: critical }
            exp_annotations:
              summary: "pier: yield is firing. Its status page says why."
          - exp_labels: { instance: a, structure: pier, name: data_gap, severity: warning }
            exp_annotations:
              summary: "pier: data_gap is firing. Its status page says why."
