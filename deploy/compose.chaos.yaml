# Added to compose.yaml by the chaos tests. Replicas meet on one network and each meets the routers
# on another, so that one can be cut off from its peers alone. A killed container stays down.
version: "3.8"

x-router: &router
  restart: "no"
  networks: [to-shard-0a, to-shard-0b, to-shard-0c, to-shard-1a, to-shard-1b, to-shard-1c]

services:
  router-a: *router
  router-b: *router
  shard-0a: { restart: "no", networks: [peers, to-shard-0a] }
  shard-0b: { restart: "no", networks: [peers, to-shard-0b] }
  shard-0c: { restart: "no", networks: [peers, to-shard-0c] }
  shard-1a: { restart: "no", networks: [peers, to-shard-1a] }
  shard-1b: { restart: "no", networks: [peers, to-shard-1b] }
  shard-1c: { restart: "no", networks: [peers, to-shard-1c] }

networks:
  peers:
  to-shard-0a:
  to-shard-0b:
  to-shard-0c:
  to-shard-1a:
  to-shard-1b:
  to-shard-1c:
