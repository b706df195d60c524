#!/usr/bin/env python3
"""Drive a cluster through days of pay-per-click traffic whose true click rates it is not told.

    click_market.py ALLOT [--seed N] [--days N] [--tell] [--set NAME=VALUE]...

150 bidders, 1,000 keywords, 300,000 queries a day. A bid's true rate is 3%, times factors for its
bidder, its keyword and itself. Every bid is given 3%, or with --tell its true rate. Each --set goes
to `allot config set`. Prints each day's billed money as a share of the LP optimum under the true
rates, as JSON. Needs grpcio, grpcio-reflection and scipy.
"""

import argparse
import itertools
import json
import math
import random
import socket
import subprocess
import tempfile
import time
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import grpc
from google.protobuf import descriptor_pool, message_factory
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import (
    ProtoReflectionDescriptorDatabase,
)
from scipy.optimize import linprog
from scipy.sparse import coo_array

BIDDERS, KEYWORDS, QUERIES, USUAL_RATE = 150, 1_000, 300_000, 0.03
TRAFFIC = [1 / (rank + 10) for rank in range(KEYWORDS)]
MIDNIGHT, DAY, STEP = 2_208_988_800, 86_400, 60  # 2040-01-01


@dataclass
class Market:
    budgets: list[float]
    bids: list[
        dict[int, tuple[float, float]]
    ]  # by keyword: bidder -> (price of a click, true rate)


def make_market(rng: random.Random) -> Market:
    appeal = list(itertools.accumulate(share**0.7 for share in TRAFFIC))
    worth = [rng.lognormvariate(math.log(0.4), 0.5) for _ in TRAFFIC]
    pull = [rng.lognormvariate(0, 0.5) for _ in TRAFFIC]
    day_value = (
        QUERIES
        * USUAL_RATE
        * sum(map(math.prod, zip(TRAFFIC, worth, pull, strict=True)))
        / sum(TRAFFIC)
    )
    sizes = [min(rng.paretovariate(1.3), 50) for _ in range(BIDDERS)]
    budgets = [round(3 * day_value * size / sum(sizes), 2) for size in sizes]
    market = Market(budgets, [{} for _ in TRAFFIC])
    for bidder, size in enumerate(sizes):
        eagerness, quality = rng.lognormvariate(0, 0.3), rng.lognormvariate(0, 0.7)
        for k in rng.choices(range(KEYWORDS), cum_weights=appeal, k=int(60 * math.sqrt(size))):
            price = max(0.01, round(worth[k] * eagerness * rng.lognormvariate(0, 0.3), 2))
            rate = min(0.5, USUAL_RATE * quality * pull[k] * rng.lognormvariate(0, 0.4))
            market.bids[k][bidder] = (price, round(rate, 6))
    return market


def optimum(market: Market, queries: list[int]) -> float:
    counts = Counter(queries)
    gains: list[float] = []
    cells: list[tuple[float, int, int]] = []
    for keyword, bids in enumerate(market.bids):
        for bidder, (price, rate) in bids.items():
            cells += [(1, keyword, len(gains)), (price * rate, KEYWORDS + bidder, len(gains))]
            gains.append(price * rate)
    limits = [counts[keyword] for keyword in range(KEYWORDS)] + market.budgets
    values, rows, columns = zip(*cells, strict=True)
    matrix = coo_array((values, (rows, columns)), shape=(len(limits), len(gains)))
    return float(-linprog([-g for g in gains], A_ub=matrix, b_ub=limits, method="highs-ipm").fun)


def connect(address: str, name: str) -> Any:
    """One RPC, as server reflection describes it."""
    channel = grpc.insecure_channel(address, [("grpc.enable_http_proxy", 0)])
    pool = descriptor_pool.DescriptorPool(ProtoReflectionDescriptorDatabase(channel))
    service, _, method = name.rpartition(".")
    found = pool.FindServiceByName(service).methods_by_name[method]
    request, response = map(message_factory.GetMessageClass, (found.input_type, found.output_type))
    call = channel.unary_unary(
        f"/{service}/{method}", request.SerializeToString, response.FromString
    )
    return lambda **fields: call(request(**fields), timeout=30)


def serve_day(
    address: str, market: Market, day: int, queries: list[int], rng: random.Random
) -> int:
    """Returns the micros billed. Each click comes in the minute after its showing."""
    allocate = connect(address, "allot.v1.AllocationService.AllocateBatch")
    report = connect(address, "allot.v1.AllocationService.ReportEvents")
    set_clock = connect(address, "allot.v1.AdminService.SetClock")
    billed = 0
    set_clock(time=MIDNIGHT + day * DAY)
    for second in range(0, DAY, STEP):
        asked = queries[QUERIES * second // DAY : QUERIES * (second + STEP) // DAY]
        results = allocate(requests=[{"query": f"kw{keyword}"} for keyword in asked]).results
        clicks = [
            {"token": ad.token, "kind": "EVENT_KIND_CLICK"}
            for keyword, result in zip(asked, results, strict=True)
            for ad in result.response.placements
            if rng.random() < market.bids[keyword][int(ad.bidder_id)][1]
        ]
        set_clock(time=MIDNIGHT + day * DAY + second + STEP)
        billed += sum(result.billed_micros for result in report(events=clicks).results)
    return billed


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("allot")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--days", type=int, default=3)
    parser.add_argument("--tell", action="store_true")
    parser.add_argument("--set", action="append", default=[])
    args = parser.parse_args()
    rng = random.Random(args.seed)
    market = make_market(rng)
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"

    def allot(*words: str, check: bool = True) -> bool:
        command = [args.allot, *words, "--endpoint", address]
        return subprocess.run(command, stdout=subprocess.DEVNULL, check=check).returncode == 0

    dev = [args.allot, "dev", "--manual-clock", "--replicas", "1", "--listen", address]
    quiet = subprocess.DEVNULL
    with (
        tempfile.TemporaryDirectory() as folder,
        subprocess.Popen(dev, stdout=quiet, stderr=quiet) as cluster,
    ):
        try:
            rows = ["bidder,keyword,bid,daily_budget,click_rate"] + [
                f"{bidder},kw{k},{price:.2f},{market.budgets[bidder]:.2f},"
                f"{rate if args.tell else USUAL_RATE:.6f}"
                for k, bids in enumerate(market.bids)
                for bidder, (price, rate) in bids.items()
            ]
            Path(folder, "bidders.csv").write_text("\n".join(rows))
            for _ in range(30):
                if allot("status", check=False):
                    break
                time.sleep(0.5)
            allot("import", f"{folder}/bidders.csv", "--billing", "click")
            for setting in args.set:
                allot("config", "set", *setting.split("="))
            shares = []
            for day in range(args.days):
                queries = rng.choices(range(KEYWORDS), TRAFFIC, k=QUERIES)
                billed = serve_day(address, market, day, queries, rng)
                shares.append(round(billed / 1e6 / optimum(market, queries), 4))
            print(json.dumps(shares))
        finally:
            cluster.terminate()
