# Prometheus alert rules. They expect Allot's servers to be scraped as the job "allot".
groups:
  - name: allot
    rules:
      - alert: AllotServerDown
        expr: up{job="allot"} == 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} is down. One more failure may cost its shard."

      - alert: AllotShardDown
        expr: min by (shard) (allot_shard_up) == 0
        for: 30s
        labels: { severity: critical }
        annotations:
          summary: "A router cannot reach shard {{ $labels.shard }}, so its bidders get no ads."

      - alert: AllotOutcomesUnknown
        expr: sum(rate(allot_queries_failed_total{reason="outcome-unknown"}[5m])) / sum(rate(allot_queries_total[5m])) > 0.001
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "Calls end in doubt, so bidders may be paying for ads that nobody saw."

      - alert: AllotOverloaded
        expr: sum(rate(allot_queries_failed_total{reason="overloaded"}[5m])) / sum(rate(allot_queries_total[5m])) > 0.01
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Calls are refused. Add a router, or raise max-request-ids if the queues are short."

      - alert: AllotSlowCalls
        expr: histogram_quantile(0.99, sum by (le) (rate(allot_call_duration_seconds_bucket[5m]))) > 0.1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "One call in a hundred takes over 100 ms."

      - alert: AllotLeaderChanges
        expr: max by (shard) (increase(allot_leader_changes_total[15m])) > 5
        labels: { severity: warning }
        annotations:
          summary: "Shard {{ $labels.shard }} keeps changing leader. Check its network and disks."

      - alert: AllotReplicaLag
        expr: max by (shard) (allot_replica_lag) > 1000
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "A replica of shard {{ $labels.shard }} is far behind. See `allot status`."

      - alert: AllotSlowDisk
        expr: histogram_quantile(0.99, rate(allot_log_sync_seconds_bucket[5m])) > 0.05
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "Syncs on {{ $labels.instance }} are slow, and every answer waits for one."
