global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files: [rules.yml]

alerting:
  alertmanagers:
    - static_configs:
        - targets: ["alertmanager:9093"]

scrape_configs:
  # The rules and the dashboard rely on this job's name. List each shard.
  - job_name: shm-daemon
    static_configs:
      - targets: ["shm-daemon:9464"]
