"""Holds the manual's Python client to a secured cluster that loses a router and a shard.

failover_check.py PATH/TO/allot, with docs/examples and the generated client on PYTHONPATH
"""

import sys
from pathlib import Path

from failover import Allot as Client
from harness import Secured, Tally, secured_cluster

CALLS = 40


def check(cluster: Secured, tally: Tally) -> None:
    allot, routers = cluster.admin, list(cluster.routers)
    for bidder in range(8):
        allot.json("bidder", "add", str(bidder), "--daily-budget", "999", "--bid", "a=1")

    client = Client(routers, cluster.secrets)

    def sell() -> int:
        return sum(len(client.allocate("a", seconds=20).placements) for _ in range(CALLS))

    tally.expect("ads from a whole cluster", sell(), CALLS)
    cluster.routers[routers[0]].kill()
    tally.expect("ads without the first router", sell(), CALLS)
    spent = sum(it["spent_total_micros"] for it in allot.json("bidder", "list"))
    tally.expect("each is charged once", spent, 2 * CALLS * 10**6)
    cluster.shards[0].kill()
    cluster.shards[0].wait()
    tally.expect("ads without one of two shards", sell(), CALLS)


def main(binary: Path) -> None:
    tally = Tally()
    with secured_cluster(binary) as cluster:
        check(cluster, tally)
    tally.finish()


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve())
