route:
  receiver: people
  group_by: [structure, alertname]
  group_wait: 10s
  group_interval: 1m
  repeat_interval: 12h

receivers:
  - name: people
    webhook_configs:
      # Put your own address here, or any other kind of receiver. Until then nobody is told.
      - url: http://replace-me.invalid/alerts
        # Alertmanager takes a daemon's death for the end of its alerts, and would give a false all-clear.
        send_resolved: false
