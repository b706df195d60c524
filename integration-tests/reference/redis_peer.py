#!/usr/bin/env python3
"""The peer to beat: the same rule as a Lua script in Redis, fsync on every write, two replicas.

    redis_peer.py BIDDERS.csv QUERIES.txt [--batch N] [--limit N]

Starts its own servers on loopback, pipes the queries through them and prints JSON. The set-up
favours Redis: one pipelined connection, and no wait for the replicas before an answer.
Needs redis-server and redis-cli.
"""

import argparse
import json
import socket
import subprocess
import tempfile
import time
from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path
from struct import pack

from model import load

# Bids are stored highest first, so a scan ends once no lower bid can win even with a full budget.
SCRIPT = """
local spent, psi, budget, changed, winners = {}, {}, {}, {}, {}
local fresh = 1 - math.exp(-1)
for q = 1, #ARGV do
  local bids = redis.call('GET', 'kw:' .. ARGV[q]) or ''
  local best, winner, price = -1, -1, 0
  for at = 1, #bids, 8 do
    local who, bid = struct.unpack('<I4I4', bids, at)
    if bid * fresh < best then break end
    if not psi[who] then
      spent[who], budget[who] = struct.unpack('<dd', redis.call('GET', who))
      psi[who] = 1 - math.exp(spent[who] / budget[who] - 1)
    end
    local score = bid * psi[who]
    if spent[who] + bid <= budget[who] and (score > best or (score == best and who < winner)) then
      best, winner, price = score, who, bid
    end
  end
  if winner >= 0 then
    spent[winner] = spent[winner] + price
    psi[winner] = 1 - math.exp(spent[winner] / budget[winner] - 1)
    changed[winner] = true
  end
  winners[q] = winner
end
for who in pairs(changed) do
  redis.call('SET', who, struct.pack('<dd', spent[who], budget[who]))
end
return winners
"""
REVENUE = """
local sum = 0
for who = 0, ARGV[1] - 1 do sum = sum + struct.unpack('<d', redis.call('GET', who)) end
return sum
"""


def start(stack: ExitStack, primary: int | None = None) -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    folder = stack.enter_context(tempfile.TemporaryDirectory())
    flags = f"--bind 127.0.0.1 --port {port} --appendonly yes --appendfsync always"
    flags += " --repl-diskless-sync-delay 0"
    flags += f" --replicaof 127.0.0.1 {primary}" if primary else ""
    command = ["redis-server", *flags.split(), "--save", "", "--dir", folder]
    server = stack.enter_context(subprocess.Popen(command, stdout=subprocess.DEVNULL))
    stack.callback(server.kill)
    time.sleep(0.3)
    return int(port)


def cli(port: int, *words: str, piped: bytes = b"") -> str:
    command = ["redis-cli", "-p", str(port), *words]
    return subprocess.run(command, input=piped, capture_output=True, check=True).stdout.decode()


def encode(commands: Iterable[Iterable[str | bytes]]) -> bytes:
    out = bytearray()
    for command in commands:
        parts = [part.encode() if isinstance(part, str) else part for part in command]
        out += b"*%d\r\n" % len(parts) + b"".join(b"$%d\r\n%b\r\n" % (len(p), p) for p in parts)
    return bytes(out)


def run(bidders_file: Path, queries: list[str], batch: int) -> dict[str, float]:
    bidders, bids = load(bidders_file)
    number = {id: n for n, id in enumerate(sorted(bidders, key=lambda id: (len(id), id)))}
    catalog: list[tuple[str, str, bytes]] = [
        ("SET", str(number[id]), pack("<dd", 0, bidder.budget)) for id, bidder in bidders.items()
    ]
    for keyword, offers in bids.items():
        ladder = sorted(offers, key=lambda offer: -offer[1])
        packed = b"".join(pack("<II", number[bidder.id], bid) for bidder, bid in ladder)
        catalog.append(("SET", f"kw:{keyword}", packed))

    with ExitStack() as stack:
        port = start(stack)
        start(stack, port), start(stack, port)
        cli(port, "--pipe", piped=encode(catalog))
        assert cli(port, "WAIT", "2", "10000").strip() == "2", "replicas did not attach"
        sha = cli(port, "SCRIPT", "LOAD", SCRIPT).strip()
        calls = encode(
            ["EVALSHA", sha, "0", *queries[at : at + batch]] for at in range(0, len(queries), batch)
        )
        began = time.perf_counter()
        cli(port, "--pipe", piped=calls)
        seconds = time.perf_counter() - began
        revenue = int(cli(port, "EVAL", REVENUE, "0", str(len(bidders))))
    return {"queries_per_second": round(len(queries) / seconds), "revenue_micros": revenue}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("bidders", type=Path)
    parser.add_argument("queries", type=Path)
    parser.add_argument("--batch", type=int, default=1, help="queries in one script call")
    parser.add_argument("--limit", type=int, help="use only the first N queries")
    args = parser.parse_args()
    queries = args.queries.read_text(encoding="utf-8").splitlines()[: args.limit]
    print(json.dumps(run(args.bidders, queries, args.batch)))
