# promtool test rules deploy/alerts.test.yaml
rule_files: [alerts.yaml]
tests:
  - interval: 15s
    input_series:
      - { series: 'allot_shard_up{shard="0"}', values: "1x40" }
      - { series: 'allot_shard_up{shard="1"}', values: "1 0 1 1 0x36" }
      - { series: allot_queries_total, values: "0+1000x60" }
      - { series: 'allot_queries_failed_total{reason="outcome-unknown"}', values: "0+5x60" }
      - { series: 'allot_queries_failed_total{reason="overloaded"}', values: "0+5x60" }
    alert_rule_test:
      # An election is not an outage.
      - { eval_time: 45s, alertname: AllotShardDown }
      - eval_time: 2m
        alertname: AllotShardDown
        exp_alerts:
          - exp_labels: { severity: critical, shard: "1" }
            exp_annotations: { summary: "A router cannot reach shard 1, so its bidders get no ads." }
      - { eval_time: 10m, alertname: AllotOverloaded }
      - eval_time: 10m
        alertname: AllotOutcomesUnknown
        exp_alerts:
          - exp_labels: { severity: critical }
            exp_annotations:
              summary: "Calls end in doubt, so bidders may be paying for ads that nobody saw."

  - interval: 1m
    input_series:
      - { series: 'allot_replica_time_seconds{shard="0"}', values: "0+60x10" }
      - { series: 'allot_replica_time_seconds{shard="1"}', values: "0 60 9000x8" }
      - { series: 'allot_replica_differing{shard="0"}', values: "0 0 1x8" }
      - { series: 'allot_replica_unheard{shard="1"}', values: "0 1 0 1x7" }
      - { series: 'allot_certificate_expiry_seconds{instance="a"}', values: "2592120x10" }
    alert_rule_test:
      - { eval_time: 1m, alertname: AllotReplicasDiffer }
      - { eval_time: 1m, alertname: AllotCertificateExpires }
      # A restart is not an outage.
      - { eval_time: 4m, alertname: AllotReplicaCutOff }
      - eval_time: 6m
        alertname: AllotReplicaCutOff
        exp_alerts:
          - exp_labels: { severity: warning, shard: "1" }
            exp_annotations:
              summary: "The leader of shard 1 does not hear from a replica. `allot status` has the cause."
      - eval_time: 5m
        alertname: AllotTimeAhead
        exp_alerts:
          - exp_labels: { severity: critical, shard: "1" }
            exp_annotations:
              summary: "The time of shard 1 is ahead. Set the clocks right, and run `allot clock repair`."
      - eval_time: 5m
        alertname: AllotReplicasDiffer
        exp_alerts:
          - exp_labels: { severity: critical, shard: "0" }
            exp_annotations:
              summary: "The replicas of shard 0 disagree on its state. `allot status` says which to replace."
      - eval_time: 5m
        alertname: AllotCertificateExpires
        exp_alerts:
          - exp_labels: { severity: warning, instance: a }
            exp_annotations:
              summary: "The certificate of a has under 30 days left. Run `allot certs FOLDER --renew`."

  - interval: 1m
    input_series:
      - { series: 'allot_wallets_low{shard="0", replica="old leader"}', values: "0 2x10" }
      - { series: 'allot_wallets_low{shard="0", replica="new leader"}', values: "0 2x10" }
      - { series: 'allot_wallets_low{shard="1", replica="leader"}', values: "0 1x10" }
    alert_rule_test:
      - { eval_time: 4m, alertname: AllotWalletsLow }
      - eval_time: 7m
        alertname: AllotWalletsLow
        exp_alerts:
          - exp_labels: { severity: info }
            exp_annotations:
              summary: "Wallets that are nearly empty: 3. `allot wallet list --low` names them."

  - interval: 1m
    input_series:
      - { series: 'allot_panics_total{instance="a", work="scoring"}', values: "0 0 0 1x30" }
      - { series: 'allot_panics_total{instance="a", work="indexing"}', values: "0x33" }
    alert_rule_test:
      - { eval_time: 2m, alertname: AllotPanics }
      - eval_time: 5m
        alertname: AllotPanics
        exp_alerts:
          - exp_labels: { severity: warning, instance: a }
            exp_annotations:
              summary: "Items fail on a by a fault in the program. Its log says where; please report it."
      - { eval_time: 25m, alertname: AllotPanics }
