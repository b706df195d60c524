# Two routers and two shards of three replicas. From the top of the repository:
#
#     docker build -f deploy/Dockerfile -t allot .      (or deploy/local-image.sh)
#     allot certs deploy/secrets --for-containers
#     docker compose -f deploy/compose.yaml up --detach
#     allot status --credentials deploy/secrets/admin.pem
version: "3.8"

x-server: &server
  image: ${ALLOT_IMAGE:-allot}
  restart: unless-stopped
  read_only: true
  cap_drop: [ALL]
  environment:
    ALLOT_CREDENTIALS: /credentials.pem
    ALLOT_METRICS_LISTEN: 0.0.0.0:9464
    # Passed on from your shell, if they are set.
    ALLOT_LOG_FORMAT:
    OTEL_EXPORTER_OTLP_ENDPOINT:
    OTEL_EXPORTER_OTLP_PROTOCOL:
    OTEL_TRACES_SAMPLER:
    OTEL_TRACES_SAMPLER_ARG:

x-cluster-file: &cluster-file ./cluster.toml:/cluster.toml:ro
x-shard-credentials: &shard-credentials ${ALLOT_SECRETS:-./secrets}/shard.pem:/credentials.pem:ro

x-health: &health
  interval: 5s
  timeout: 3s
  start_period: 30s

x-router: &router
  <<: *server
  command: router --cluster /cluster.toml --listen 0.0.0.0:7400
  volumes:
    - *cluster-file
    - ${ALLOT_SECRETS:-./secrets}/router.pem:/credentials.pem:ro
  healthcheck:
    <<: *health
    test: [CMD, /bin/allot, health]

x-replica: &replica
  <<: *server
  entrypoint: /bin/allot shard --cluster /cluster.toml --listen 0.0.0.0:7411 --data-dir /data
  healthcheck:
    <<: *health
    test: [CMD, /bin/allot, health, --endpoint, "127.0.0.1:7411"]

services:
  router-a:
    <<: *router
    ports: ["127.0.0.1:${ALLOT_PORT_A:-7400}:7400"]
  router-b:
    <<: *router
    ports: ["127.0.0.1:${ALLOT_PORT_B:-7401}:7400"]
  shard-0a:
    <<: *replica
    command: --advertise shard-0a:7411
    volumes: [*cluster-file, *shard-credentials, "shard-0a:/data"]
  shard-0b:
    <<: *replica
    command: --advertise shard-0b:7411
    volumes: [*cluster-file, *shard-credentials, "shard-0b:/data"]
  shard-0c:
    <<: *replica
    command: --advertise shard-0c:7411
    volumes: [*cluster-file, *shard-credentials, "shard-0c:/data"]
  shard-1a:
    <<: *replica
    command: --advertise shard-1a:7411
    volumes: [*cluster-file, *shard-credentials, "shard-1a:/data"]
  shard-1b:
    <<: *replica
    command: --advertise shard-1b:7411
    volumes: [*cluster-file, *shard-credentials, "shard-1b:/data"]
  shard-1c:
    <<: *replica
    command: --advertise shard-1c:7411
    volumes: [*cluster-file, *shard-credentials, "shard-1c:/data"]

volumes:
  shard-0a:
  shard-0b:
  shard-0c:
  shard-1a:
  shard-1b:
  shard-1c:
