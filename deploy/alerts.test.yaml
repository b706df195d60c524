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
