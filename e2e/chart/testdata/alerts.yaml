# For `promtool test rules`: nothing fires on a healthy system, and everything on a sick one.
rule_files: [../../../helm/files/alerts.yaml]
tests:
  - name: healthy
    interval: 1m
    input_series:
      - {series: 'rejoin_nats_connected{job="rejoin"}', values: 1x27 0 1 1}
      - {series: 'rejoin_queue_depth{job="rejoin", queue="q"}', values: 0x27 9 9 9}
      - {series: 'rejoin_queue_stranded{job="rejoin", queue="q"}', values: 0x27 9 9 9}
      - {series: 'rejoin_readers{job="rejoin"}', values: 0x30}
      - {series: 'rejoin_runs_ended_total{job="rejoin", status="completed"}', values: 0+100x30}
      - {series: 'rejoin_runs_ended_total{job="rejoin", status="failed"}', values: 0+4x30}
      - {series: 'rejoin_takeovers_total{job="rejoin"}', values: 3x30}
      - {series: 'rejoin_producer_runs{job="rejoin"}', values: 89x30}
      - {series: 'rejoin_producer_capacity{job="rejoin"}', values: 100x30}
      - {series: 'rejoin_store_fill_ratio{job="rejoin"}', values: 0.69x30}
      - {series: 'rejoin_store_writable{job="rejoin"}', values: 1x27 0 1 1}
      - {series: 'rejoin_append_seconds_bucket{job="rejoin", le="0.1"}', values: 0+100x30}
      - {series: 'rejoin_append_seconds_bucket{job="rejoin", le="+Inf"}', values: 0+100x30}
      - {series: 'rejoin_gap_repairs_total{job="rejoin"}', values: 0+5x30}
      - {series: 'rejoin_webhook_deliveries_total{job="rejoin", result="delivered"}', values: 0+9x30}
      - {series: 'rejoin_webhook_deliveries_total{job="rejoin", result="failed"}', values: 0+1x30}
    promql_expr_test:
      - {expr: 'count_over_time(ALERTS{alertstate="firing"}[30m])', eval_time: 30m, exp_samples: []}

  - name: sick
    interval: 1m
    input_series:
      - {series: 'rejoin_nats_connected{job="rejoin"}', values: 0x30}
      - {series: 'rejoin_queue_depth{job="rejoin", queue="q"}', values: 1x30}
      - {series: 'rejoin_queue_stranded{job="rejoin", queue="q"}', values: 1x30}
      - {series: 'rejoin_runs_ended_total{job="rejoin", status="completed"}', values: 0+100x30}
      - {series: 'rejoin_runs_ended_total{job="rejoin", status="failed"}', values: 0+6x30}
      - {series: 'rejoin_takeovers_total{job="rejoin"}', values: 3x25 4x4}
      - {series: 'rejoin_producer_runs{job="rejoin"}', values: 91x30}
      - {series: 'rejoin_producer_capacity{job="rejoin"}', values: 100x30}
      - {series: 'rejoin_store_fill_ratio{job="rejoin"}', values: 0.85x30}
      - {series: 'rejoin_nats_connected{job="rejoin", instance="b"}', values: 1x30}
      - {series: 'rejoin_store_writable{job="rejoin", instance="b"}', values: 0x30}
      - {series: 'rejoin_append_seconds_bucket{job="rejoin", le="1"}', values: 0+90x30}
      - {series: 'rejoin_append_seconds_bucket{job="rejoin", le="+Inf"}', values: 0+100x30}
      - {series: 'rejoin_gap_repairs_total{job="rejoin"}', values: 0+100x30}
      - {series: 'rejoin_webhook_deliveries_total{job="rejoin", result="failed"}', values: 0+1x30}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 30m
        exp_samples:
          - {labels: '{alertname="RejoinNATSDisconnected"}', value: 1}
          - {labels: '{alertname="RejoinNoGateway"}', value: 1}
          - {labels: '{alertname="RejoinRunsNotTaken"}', value: 1}
          - {labels: '{alertname="RejoinRunsWaiting"}', value: 1}
          - {labels: '{alertname="RejoinRunsFailing"}', value: 1}
          - {labels: '{alertname="RejoinTakeovers"}', value: 1}
          - {labels: '{alertname="RejoinProducersNearlyFull"}', value: 1}
          - {labels: '{alertname="RejoinCannotStore"}', value: 1}
          - {labels: '{alertname="RejoinStoreFilling"}', value: 1}
          - {labels: '{alertname="RejoinStoreFull"}', value: 1}
          - {labels: '{alertname="RejoinSlowAppends"}', value: 1}
          - {labels: '{alertname="RejoinLiveMessagesLost"}', value: 1}
          - {labels: '{alertname="RejoinWebhookFailing"}', value: 1}

  - name: a task that a caller made up
    interval: 1m
    input_series:
      - {series: 'rejoin_nats_connected{job="rejoin"}', values: 1x30}
      - {series: 'rejoin_readers{job="rejoin"}', values: 0x30}
      - {series: 'rejoin_queue_depth{job="rejoin", queue="task-typo"}', values: 1x30}
      - {series: 'rejoin_queue_stranded{job="rejoin", queue="task-typo"}', values: 0x30}
    promql_expr_test:
      - {expr: 'ALERTS{severity="critical"}', eval_time: 30m, exp_samples: []}

  - name: gone
    interval: 1m
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 30m
        exp_samples:
          - {labels: '{alertname="RejoinDown"}', value: 1}
