# Adds a third shard to a running compose.yaml. From the top of the repository:
#
#     docker compose -f deploy/compose.yaml -f deploy/compose.third-shard.yaml \
#         up --detach shard-2a shard-2b shard-2c
#     allot reshard --cluster deploy/cluster.third-shard.toml --credentials deploy/secrets/admin.pem
#
# The other servers keep their cluster file, so none of them restarts.
version: "3.8"

x-replica: &replica
  extends: { file: compose.yaml, service: shard-0a }

x-cluster-file: &cluster-file ./cluster.third-shard.toml:/cluster.toml:ro

services:
  shard-2a:
    <<: *replica
    command: --advertise shard-2a:7411
    volumes: [*cluster-file, "shard-2a:/data"]
  shard-2b:
    <<: *replica
    command: --advertise shard-2b:7411
    volumes: [*cluster-file, "shard-2b:/data"]
  shard-2c:
    <<: *replica
    command: --advertise shard-2c:7411
    volumes: [*cluster-file, "shard-2c:/data"]

volumes:
  shard-2a:
  shard-2b:
  shard-2c:
