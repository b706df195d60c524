"""Holds the manual's Python client to a secured cluster that loses a router and a shard.

failover_check.py PATH/TO/allot, with docs/examples and the generated client on PYTHONPATH
"""

import socket
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

from failover import Allot as Client
from harness import Allot, Tally

CALLS = 40


def free_addresses(count: int) -> list[str]:
    with ExitStack() as stack:
        servers = [
            stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)
        ]
        return [f"127.0.0.1:{server.getsockname()[1]}" for server in servers]


def check(binary: Path, work: Path, stack: ExitStack, tally: Tally) -> None:
    addresses, secrets, file = free_addresses(4), work / "secrets", work / "cluster.toml"
    replicas, routers = addresses[:2], addresses[2:]
    file.write_text("".join(f'[[shard]]\nreplicas = ["{it}"]\n' for it in replicas))
    allot = Allot(binary, routers[1])
    allot.json("certs", secrets)
    # This puts a revocation list into every file, which other TLS libraries must pass over.
    allot.json("certs", secrets, "--revoke", "serve")

    def serve(role: str, *flags: str | Path) -> subprocess.Popen[bytes]:
        common: list[str | Path] = ["--cluster", file, "--credentials", secrets / f"{role}.pem"]
        server = subprocess.Popen([binary, role, *flags, *common], stderr=subprocess.DEVNULL)
        stack.enter_context(server)
        stack.callback(server.kill)
        return server

    shards = [serve("shard", "--advertise", it, "--data-dir", work / it) for it in replicas]
    first_router, _ = (serve("router", "--listen", it) for it in routers)
    admin: list[str | Path] = ["--credentials", secrets / "admin.pem"]
    deadline = time.monotonic() + 60
    while allot.run("status", *admin).returncode != 0 and time.monotonic() < deadline:
        time.sleep(0.05)
    for bidder in range(8):
        allot.json("bidder", "add", str(bidder), "--daily-budget", "999", "--bid", "a=1", *admin)

    client = Client(routers, secrets)

    def sell() -> int:
        return sum(len(client.allocate("a", seconds=20).placements) for _ in range(CALLS))

    tally.expect("ads from a whole cluster", sell(), CALLS)
    first_router.kill()
    tally.expect("ads without the first router", sell(), CALLS)
    spent = sum(it["spent_total_micros"] for it in allot.json("bidder", "list", *admin))
    tally.expect("each is charged once", spent, 2 * CALLS * 10**6)
    shards[0].kill()
    shards[0].wait()
    tally.expect("ads without one of two shards", sell(), CALLS)


def main(binary: Path) -> None:
    tally = Tally()
    with tempfile.TemporaryDirectory() as work, ExitStack() as stack:
        check(binary, Path(work), stack, tally)
    tally.finish()


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve())
