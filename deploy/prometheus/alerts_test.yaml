# promtool test rules alerts_test.yaml
rule_files: [alerts.yaml]

tests:
  - name: a busy, healthy installation with passing troubles raises nothing
    interval: 1m
    input_series:
      - { series: 'up{job="botplane", instance="a"}', values: 1x10 0 1x50 }
      - { series: 'up{job="botplane", instance="w"}', values: 1x60 }
      - { series: 'botplane_service_failures_total{service="watchdog"}', values: 0x10 3x50 }
      - { series: 'botplane_dependency_up{dependency="nats"}', values: 1x10 0 1x50 }
      - { series: 'botplane_dependency_up{dependency="postgres"}', values: 1x10 0 0 1x50 }
      - { series: 'botplane_lease_held{lease="market", instance="w"}', values: 1x10 0x50 }
      - { series: 'botplane_lease_held{lease="market", instance="v"}', values: 0x11 1x50 }
      - { series: 'botplane_projection_lag{projection="fleet"}', values: 40x60 }
      - { series: 'botplane_events_projected_total{projection="fleet"}', values: 0+900x60 }
      - { series: 'botplane_messages_rejected_total{projection="fleet"}', values: 0x10 5x50 }
      - { series: 'botplane_http_requests_total{route="/bots", status="200"}', values: 0+100x60 }
      - { series: 'botplane_http_requests_total{route="/bots", status="503"}', values: 0+1x60 }
      - series: botplane_http_requests_total{route="/api/v1/ready", status="503"}
        values: 0+60x60
      - { series: 'botplane_model_calls_total{model="claude", outcome="OK"}', values: 0+9x60 }
      - { series: 'botplane_model_calls_total{model="claude", outcome="TIMEOUT"}', values: 0+1x60 }
      - { series: 'botplane_alerts_total{target="1:slack", outcome="failed"}', values: 0x10 1x50 }
      - series: botplane_alerts_total{target="1:slack", outcome="delivered"}
        values: 0x11 1x50
    promql_expr_test:
      - expr: count_over_time(ALERTS{alertstate="firing"}[1h])
        eval_time: 1h
        exp_samples: []

  - name: nothing answers
    interval: 1m
    input_series:
      - { series: 'up{job="botplane", instance="a"}', values: 0x10 }
    promql_expr_test:
      - expr: &firing count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples:
          - { labels: '{alertname="BotplaneDown"}', value: 1 }
          - { labels: '{alertname="BotplaneProcessDown"}', value: 1 }

  - name: the API is alone, and has lost both servers
    interval: 1m
    input_series:
      - { series: 'up{job="botplane", instance="a"}', values: 1x10 }
      - { series: 'botplane_dependency_up{dependency="nats", instance="a"}', values: 0x10 }
      - { series: 'botplane_dependency_up{dependency="postgres", instance="a"}', values: 0x10 }
      - { series: 'botplane_http_requests_total{route="/bots", status="503"}', values: 0+9x10 }
    promql_expr_test:
      - expr: *firing
        eval_time: 10m
        exp_samples:
          - { labels: '{alertname="BotplaneHasNoWorker"}', value: 1 }
          - { labels: '{alertname="BotplaneCannotReachNats"}', value: 1 }
          - { labels: '{alertname="BotplaneCannotReachPostgres"}', value: 1 }
          - { labels: '{alertname="BotplaneRequestsFailing"}', value: 1 }

  - name: a worker is up, and its work goes wrong
    interval: 1m
    input_series:
      - { series: 'up{job="botplane", instance="w"}', values: 1x40 }
      - { series: 'botplane_service_failures_total{service="watchdog"}', values: 0+2x40 }
      - { series: 'botplane_lease_held{lease="market"}', values: 0x40 }
      - { series: 'botplane_projection_lag{projection="fleet"}', values: 1x40 }
      - { series: 'botplane_events_projected_total{projection="fleet"}', values: 7x40 }
      - { series: 'botplane_projection_lag{projection="jobs"}', values: 20000x40 }
      - { series: 'botplane_events_projected_total{projection="jobs"}', values: 0+900x40 }
      - { series: 'botplane_messages_rejected_total{projection="jobs"}', values: 0+1x40 }
      - { series: 'botplane_model_calls_total{model="claude", outcome="TIMEOUT"}', values: 0+1x40 }
      - { series: 'botplane_alerts_total{target="1:slack", outcome="failed"}', values: 0+1x40 }
    promql_expr_test:
      - expr: *firing
        eval_time: 40m
        exp_samples:
          - { labels: '{alertname="BotplaneWorkKeepsFailing"}', value: 1 }
          - { labels: '{alertname="BotplaneLeaseNotHeld"}', value: 1 }
          - { labels: '{alertname="BotplaneProjectionStuck"}', value: 1 }
          - { labels: '{alertname="BotplaneProjectionBehind"}', value: 1 }
          - { labels: '{alertname="BotplaneMessagesRejected"}', value: 1 }
          - { labels: '{alertname="BotplaneModelFailing"}', value: 1 }
          - { labels: '{alertname="BotplaneAlertsNotDelivered"}', value: 1 }
    alert_rule_test:
      - alertname: BotplaneProjectionStuck
        eval_time: 40m
        exp_alerts:
          - exp_labels: { severity: critical, projection: fleet }
            exp_annotations:
              summary: The fleet projection is behind its stream and has stopped.
