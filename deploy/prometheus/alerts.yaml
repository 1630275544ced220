# For a scrape job named botplane, with every api, worker or `botplane up` as a target.
groups:
  - name: botplane
    rules:
      - alert: BotplaneDown
        expr: absent(up{job="botplane"} == 1)
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: No botplane process answers, so no bot is watched and no alert is sent.

      - alert: BotplaneProcessDown
        expr: up{job="botplane"} == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} does not answer."

      # Each worker exports this series from its start, and so does `botplane up`.
      - alert: BotplaneHasNoWorker
        expr: |
          absent(botplane_service_failures_total{service="watchdog"})
          and on () up{job="botplane"} == 1
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: The API is up, but no worker is. Signals wait, and reads fall behind.

      - alert: BotplaneCannotReachNats
        expr: botplane_dependency_up{dependency="nats"} == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} cannot reach the log, and refuses writes."

      - alert: BotplaneCannotReachPostgres
        expr: botplane_dependency_up{dependency="postgres"} == 0
        for: 3m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} cannot reach Postgres, and refuses reads."

      - alert: BotplaneLeaseNotHeld
        expr: max by (lease) (botplane_lease_held) == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: No worker holds the {{ $labels.lease }} lease, so that work is not done.

      - alert: BotplaneProjectionStuck
        expr: |
          min by (projection) (botplane_projection_lag) > 0
          unless sum by (projection) (rate(botplane_events_projected_total[5m])) > 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: The {{ $labels.projection }} projection is behind its stream and has stopped.

      - alert: BotplaneProjectionBehind
        expr: min by (projection) (botplane_projection_lag) > 10000
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: The {{ $labels.projection }} projection is far behind its stream.

      - alert: BotplaneWorkKeepsFailing
        expr: sum by (service) (rate(botplane_service_failures_total[2m])) > 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: The {{ $labels.service }} service keeps failing. The process's log says why.

      - alert: BotplaneRequestsFailing
        expr: |
          sum(rate(botplane_http_requests_total{status=~"5..", route!="/api/v1/ready"}[5m]))
          / sum(rate(botplane_http_requests_total{route!="/api/v1/ready"}[5m])) > 0.05
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: Over 5% of requests get a server error.

      - alert: BotplaneModelFailing
        expr: |
          sum by (model) (rate(botplane_model_calls_total{outcome!="OK"}[1h]))
          / sum by (model) (rate(botplane_model_calls_total[1h])) > 0.5
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: Most calls to {{ $labels.model }} fail.

      - alert: BotplaneAlertsNotDelivered
        expr: |
          sum by (target) (rate(botplane_alerts_total{outcome="failed"}[1h])) > 0
          unless sum by (target) (rate(botplane_alerts_total{outcome="delivered"}[1h])) > 0
        for: 10m
        labels: { severity: critical }
        annotations:
          summary: The alert target {{ $labels.target }} takes no messages.

      - alert: BotplaneMessagesRejected
        expr: sum by (projection) (rate(botplane_messages_rejected_total[10m])) > 0
        for: 30m
        labels: { severity: warning }
        annotations:
          summary: Messages for {{ $labels.projection }} keep being rejected. /api/v1/log/rejected says why.
