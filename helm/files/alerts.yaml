# Also a plain Prometheus rule file, for a scrape job named rejoin.
groups:
  - name: rejoin
    rules:
      - alert: RejoinDown
        expr: absent(rejoin_nats_connected{job="rejoin"})
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: No rejoin process is reporting
          description: Check that the pods run and that Prometheus can reach their metrics port.

      - alert: RejoinNATSDisconnected
        expr: rejoin_nats_connected{job="rejoin"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has lost NATS"
          description: It can neither store nor read events. Run `rejoin doctor` with its settings.

      - alert: RejoinNoGateway
        expr: absent(rejoin_readers{job="rejoin"}) and on () rejoin_nats_connected{job="rejoin"}
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: No gateway is reporting
          description: Producers are up, but no client can start or read a run. Check the gateways' pods and logs.

      - alert: RejoinRunsNotTaken
        expr: max by (job, queue) (rejoin_queue_stranded{job="rejoin"}) > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: Runs are waiting in queue {{ $labels.queue }}
          description: No producer serves this backend or task. Waiting runs fail at the idle limit.

      - alert: RejoinRunsWaiting
        expr: max by (job, queue) (rejoin_queue_depth{job="rejoin"}) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Queue {{ $labels.queue }} has not been empty for ten minutes
          description: Its producers have no room, or its name is a caller's mistake. `rejoin doctor` says which, and whose runs they are.

      - alert: RejoinRunsFailing
        expr: |
          sum by (job) (rate(rejoin_runs_ended_total{job="rejoin", status="failed"}[10m]))
            / sum by (job) (rate(rejoin_runs_ended_total{job="rejoin"}[10m])) > 0.05
          and sum by (job) (increase(rejoin_runs_ended_total{job="rejoin", status="failed"}[10m])) >= 5
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value | humanizePercentage }} of runs are failing"
          description: "`rejoin runs list --status failed` gives the reasons."

      - alert: RejoinTakeovers
        expr: sum by (job) (increase(rejoin_takeovers_total{job="rejoin"}[15m])) > 0
        labels: {severity: warning}
        annotations:
          summary: Runs were taken over from a producer that died
          description: Look for out-of-memory kills, lost nodes, or a grace period shorter than the drain.

      - alert: RejoinProducersNearlyFull
        expr: sum by (job) (rejoin_producer_runs{job="rejoin"}) / sum by (job) (rejoin_producer_capacity{job="rejoin"}) > 0.9
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Producers hold {{ $value | humanizePercentage }} of the runs they may
          description: Add producers, or raise max-runs if they have the memory.

      - alert: RejoinCannotStore
        expr: rejoin_store_writable{job="rejoin"} == 0 and rejoin_nats_connected{job="rejoin"} == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} reaches NATS but cannot store"
          description: A stream is missing, has no leader, or has failed a disk write. /readyz and `rejoin doctor` say which.

      - alert: RejoinStoreFilling
        expr: max by (job) (rejoin_store_fill_ratio{job="rejoin"}) > 0.7
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The store is {{ $value | humanizePercentage }} full
          description: New runs are refused from 85%. Raise max-store or shorten retention.

      - alert: RejoinStoreFull
        expr: max by (job) (rejoin_store_fill_ratio{job="rejoin"}) >= 0.85
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: The store is full, and the heaviest users' new runs are refused
          description: "`rejoin doctor` names the heaviest tenants. Raise max-store, shorten retention or delete runs."

      - alert: RejoinSlowAppends
        expr: histogram_quantile(0.99, sum by (job, le) (rate(rejoin_append_seconds_bucket{job="rejoin"}[5m]))) > 0.5
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The slowest 1% of appends take over {{ $value | humanizeDuration }}
          description: Readers wait for each append. Check the NATS disks and whether leaders keep changing.

      - alert: RejoinLiveMessagesLost
        expr: sum by (job) (rate(rejoin_gap_repairs_total{job="rejoin"}[5m])) > 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Gateways keep repairing gaps from the log
          description: Readers miss nothing but get events late. Gateways may be short of CPU, or their NATS links unsteady.

      - alert: RejoinWebhookFailing
        expr: |
          sum by (job) (rate(rejoin_webhook_deliveries_total{job="rejoin", result="failed"}[10m]))
            / sum by (job) (rate(rejoin_webhook_deliveries_total{job="rejoin"}[10m])) > 0.5
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Most webhook deliveries fail
          description: They are retried with back-off. The log gives the receiver's answer.
