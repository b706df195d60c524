# Added to compose.third-shard.yaml by the chaos tests. Its replicas meet the routers on the networks
# of shard 1, since the routers are on those already and Docker has addresses for few networks.
version: "3.8"

services:
  shard-2a: { restart: "no", networks: [peers, to-shard-1a] }
  shard-2b: { restart: "no", networks: [peers, to-shard-1b] }
  shard-2c: { restart: "no", networks: [peers, to-shard-1c] }
