# promtool test rules deploy/prometheus/silence.test.yml
# A silence of ten days is still reported, and the next reading ends that.
rule_files: [rules.yml]
evaluation_interval: 30m

tests:
  - interval: 30m
    input_series:
      - series: 'shm_records_total{instance="a", outcome="accepted", structure="pier"}'
        values: 0+30x10 300x500 301x10
    alert_rule_test:
      - eval_time: 10d
        alertname: ShmNoReadings
        exp_alerts:
          - exp_labels: { instance: a, structure: pier, outcome: accepted, severity: critical }
            exp_annotations:
              summary: "pier used to get readings, and has had none for 2 hours."
      - { eval_time: 257h, alertname: ShmNoReadings }
