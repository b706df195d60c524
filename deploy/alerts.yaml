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

      - alert: AllotReplicaCutOff
        expr: max by (shard) (allot_replica_unheard) > 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "The leader of shard {{ $labels.shard }} does not hear from a replica. `allot status` has the cause."

      - alert: AllotReplicasDiffer
        expr: max by (shard) (allot_replica_differing) > 0
        labels: { severity: critical }
        annotations:
          summary: "The replicas of shard {{ $labels.shard }} disagree on its state. `allot status` says which to replace."

      - alert: AllotCheckpointDamaged
        expr: allot_replica_damaged > 0
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} cannot read its checkpoint, and may not start again. Replace it."

      - alert: AllotTimeAhead
        expr: max by (shard) (allot_replica_time_seconds) - time() > 300
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "The time of shard {{ $labels.shard }} is ahead. Set the clocks right, and run `allot clock repair`."

      - alert: AllotPanics
        expr: sum by (instance) (increase(allot_panics_total[15m])) > 0
        labels: { severity: warning }
        annotations:
          summary: "Items fail on {{ $labels.instance }} by a fault in the program. Its log says where; please report it."

      - alert: AllotCertificateExpires
        expr: allot_certificate_expiry_seconds - time() < 30 * 24 * 3600
        labels: { severity: warning }
        annotations:
          summary: "The certificate of {{ $labels.instance }} has under 30 days left. Run `allot certs FOLDER --renew`."

      - alert: AllotWalletsLow
        expr: sum(max by (shard) (allot_wallets_low)) > 0
        for: 5m
        labels: { severity: info }
        annotations:
          summary: "Wallets that are nearly empty: {{ $value }}. `allot wallet list --low` names them."

      - alert: AllotUpgradeUnfinished
        expr: max(allot_replica_version) > min(allot_replica_data_version)
        for: 7d
        labels: { severity: info }
        annotations:
          summary: "An upgrade began a week ago. Run `allot upgrade finalize`, or roll it back."
