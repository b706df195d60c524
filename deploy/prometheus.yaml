# For a Prometheus on the Compose cluster's network.
global:
  scrape_interval: 15s
rule_files: [alerts.yaml]
scrape_configs:
  - job_name: allot
    static_configs:
      - targets:
          - router-a:9464
          - router-b:9464
          - shard-0a:9464
          - shard-0b:9464
          - shard-0c:9464
          - shard-1a:9464
          - shard-1b:9464
          - shard-1c:9464
