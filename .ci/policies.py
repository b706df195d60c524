#!/usr/bin/env python3
"""Check what the policies earn on the course data and the large generated workloads.

policies.py ALLOT_BINARY
"""

import csv
import itertools
import json
import random
import resource
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from harness import REFERENCE, Allot, Tally, cluster, public_data

# The next but one, because a cluster's clock starts at the present and never goes back.
MIDNIGHT = (int(time.time()) // 86_400 + 2) * 86_400
DAY = 86_400
INTERVALS = 480
CALLERS = 256
POLICIES = ["adaptive", "forecast", "msvv", "greedy", "balance", "naive", "slabs", "ranking"]
# Queries in each hour: a peak at ten in the morning, then a fall to a tenth of it.
PEAKED = [4, 3, 3, 3, 4, 5, 6, 8, 9, 10, 10, 9, 8, 7, 6, 5, 4, 3, 2, 2, 1, 1, 1, 1]

Argument = str | int | Path


@dataclass(frozen=True)
class Workload:
    bidders: Path
    queries: Path


@dataclass(frozen=True)
class Result:
    optimum: int
    is_optimum: bool
    revenue: dict[str, int]

    def share(self, policy: str) -> float:
        return self.revenue[policy] / self.optimum


def lines(path: Path) -> list[str]:
    return path.read_text(encoding="utf-8").splitlines()


def iso(seconds: int) -> str:
    return datetime.fromtimestamp(seconds, UTC).isoformat()


def free_addresses(count: int) -> list[str]:
    with ExitStack() as stack:
        sockets = [stack.enter_context(socket.socket()) for _ in range(count)]
        for each in sockets:
            each.bind(("127.0.0.1", 0))
        return [f"127.0.0.1:{each.getsockname()[1]}" for each in sockets]


def write_peaked(queries: Path, to: Path, midnight: int) -> Path:
    """The same queries in the same order, with the times of the peaked day."""
    texts = lines(queries)
    seconds = list(itertools.accumulate(PEAKED[second // 3600] for second in range(DAY)))
    times = sorted(random.Random(to.name).choices(range(DAY), cum_weights=seconds, k=len(texts)))
    rows = (f"{midnight + second},{text}\n" for second, text in zip(times, texts, strict=True))
    to.write_text("time,query\n" + "".join(rows), encoding="utf-8")
    return to


def write_week(queries: Path, hours: list[float], to: Path, monday: int) -> Path:
    """Seven times as many queries, over the hours of a week by their shares."""
    texts, rng = lines(queries), random.Random(to.name)
    drawn = rng.choices(range(len(hours)), hours, k=7 * len(texts))
    times = sorted(monday + 3600 * hour + rng.randrange(3600) for hour in drawn)
    rows = (f"{second},{rng.choice(texts)}\n" for second in times)
    to.write_text("time,query\n" + "".join(rows), encoding="utf-8")
    return to


def write_smooth(bidders: Path) -> Path:
    header, *rows = lines(bidders)
    to = bidders.with_name("smooth.csv")
    paced = [f"{header},pacing", *(f"{row},smooth" for row in rows)]
    to.write_text("\n".join(paced), encoding="utf-8")
    return to


class Checks:
    def __init__(self, binary: Path, scratch: Path) -> None:
        self.binary, self.scratch = binary, scratch
        self.tally = Tally()

    def check(self, holds: bool, what: str) -> None:
        self.tally.expect(what, holds, True)

    def at_least(self, what: str, value: float, floor: float) -> None:
        self.check(value >= floor, f"{what}: {value:.4f}, at least {floor:.4f}")

    def near(self, what: str, micros: int, wanted: int, tolerance: float) -> None:
        figures = f"{micros / 1e6:,.2f}, within {tolerance:.2%} of {wanted / 1e6:,.2f}"
        self.check(abs(micros - wanted) <= wanted * tolerance, f"{what}: {figures}")

    def allot(self, *arguments: Argument, text: str = "") -> Any:
        command = [str(self.binary), "--json", *map(str, arguments)]
        done = subprocess.run(
            command, input=text, capture_output=True, text=True, timeout=600, check=False
        )
        if done.returncode:
            raise RuntimeError(f"{' '.join(command)}: {done.stderr}")
        return json.loads(done.stdout)

    def simulate(self, workload: Workload, *flags: Argument) -> Result:
        files = ["--bidders", str(workload.bidders), "--queries", str(workload.queries)]
        answer = self.allot("simulate", *files, *flags)
        revenue = {policy["name"]: policy["revenue_micros"] for policy in answer["policies"]}
        return Result(answer["optimum_micros"], answer["optimum_kind"] == "optimum", revenue)

    def generate(self, name: str, seed: int = 1, scale: float = 1) -> Workload:
        folder = self.scratch / f"{name}-{seed}-{scale}"
        script = REFERENCE / "workloads.py"
        flags = ["--seed", str(seed), "--scale", str(scale)]
        subprocess.run([sys.executable, script, name, folder, *flags], check=True)
        return Workload(folder / "bidders.csv", folder / "queries.txt")

    def market(self) -> None:
        market = self.generate("market")
        yesterday = market.queries.with_name("yesterday.txt")
        result = self.simulate(market, "--forecast", yesterday)
        # This runs first, so no earlier child has raised the peak much.
        megabytes = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024
        self.check(megabytes < 2000, f"market, every policy: {megabytes:.0f} MB, under 2,000")
        self.check(result.is_optimum, "market: the LP is solved")
        self.near("market, optimum", result.optimum, 715_350_010_000, 1e-4)
        self.near("market, msvv", result.revenue["msvv"], 680_526_710_000, 0)
        self.at_least("market, adaptive", result.share("adaptive"), 0.98)
        self.at_least("market, forecast", result.share("forecast"), 0.99)

        keywords = sorted(set(lines(yesterday)))
        other = dict(zip(keywords, random.Random(1).sample(keywords, len(keywords)), strict=True))
        shuffled = self.scratch / "shuffled.txt"
        shuffled.write_text("\n".join(other[query] for query in lines(yesterday)), encoding="utf-8")
        misled = self.simulate(market, "--forecast", shuffled, "--policy", "forecast")
        self.at_least("market, forecast with shuffled keywords", misled.share("forecast"), 0.93)

        today = write_peaked(market.queries, self.scratch / "today.csv", MIDNIGHT)
        before = write_peaked(yesterday, self.scratch / "yesterday.csv", MIDNIGHT - DAY)
        flags: list[Argument] = ["--profile", before, "--policy", "adaptive"]
        peaked = self.simulate(Workload(market.bidders, today), *flags)
        floor = result.share("adaptive") - 0.005
        self.at_least("market on a peaked day, adaptive", peaked.share("adaptive"), floor)

    def smooth(self, what: str, workload: Workload, *flags: Argument) -> None:
        paced = Workload(write_smooth(workload.bidders), workload.queries)
        result = self.simulate(paced, "--policy", "adaptive", *flags)
        self.at_least(f"{what}, adaptive with smooth pacing", result.share("adaptive"), 0.97)

    def real_week(self, shares: Path) -> None:
        market, monday = self.generate("market", scale=0.1), 4 * DAY
        hours = [float(row["share"]) for row in csv.DictReader(lines(shares))]
        last = write_week(market.queries, hours, self.scratch / "last.csv", monday)
        week = write_week(market.queries, hours, self.scratch / "week.csv", monday + 7 * DAY)
        self.smooth("a real week", Workload(market.bidders, week), "--profile", last, "--weekly")

    def other_days(self) -> None:
        shifting = self.simulate(self.generate("shifting"), "--policy", "adaptive")
        self.near("shifting, optimum", shifting.optimum, 731_802_590_000, 1e-4)
        self.at_least("shifting, adaptive", shifting.share("adaptive"), 0.96)
        for name, seed in [
            ("greedy-trap", 1),
            *itertools.product(["triangle", "naive-trap"], [1, 2, 3]),
        ]:
            result = self.simulate(self.generate(name, seed), "--policy", "adaptive")
            self.at_least(f"{name}, seed {seed}, adaptive", result.share("adaptive"), 0.632)

    def course_data(self, course: Workload) -> None:
        result = self.simulate(course)
        self.check(result.is_optimum, "course: the LP is solved")
        self.near("course, optimum", result.optimum, 17_843_830_000, 1e-4)
        self.at_least("course, adaptive", result.share("adaptive"), 0.98)
        two_slots = "--slots 2 --reserve 0.30"
        for policy, flags, micros in [
            ("msvv", "--pricing first", 17_671_400_000),
            ("greedy", "--pricing first", 16_734_600_000),
            ("balance", "--pricing first", 12_314_900_000),
            ("msvv", "--slots 3", 17_844_800_000),
            ("msvv", "--pricing next-bid", 14_856_000_000),
            ("msvv", f"--pricing next-bid {two_slots}", 17_839_600_000),
            ("msvv", "--pricing gsp", 16_296_015_288),
            ("msvv", f"--pricing gsp {two_slots}", 17_828_106_184),
        ]:
            run = self.simulate(course, "--policy", policy, *flags.split())
            self.near(f"course, {policy} {flags}", run.revenue[policy], micros, 0)

    def live_day(self, course: Workload, policy: str) -> int:
        """Only two policies look at the clock, so the others' day moves by the hour."""
        steps = INTERVALS if policy in ("adaptive", "forecast") else 24
        queries = lines(course.queries)
        with cluster(self.binary) as live:
            live.json("import", course.bidders)
            live.json("config", "set", "policy", policy)
            live.json("plan", course.queries)
            places = range(len(queries))
            for step, run in itertools.groupby(places, lambda n: n * steps // len(queries)):
                live.json("clock", "set", iso(MIDNIGHT + step * DAY // steps))
                self.replay(live.endpoint, [queries[n] for n in run])
            return sum(bidder["spent_today_micros"] for bidder in live.json("bidder", "list"))

    def replay(self, endpoint: str, queries: list[str]) -> int:
        answer = self.allot("replay", "-", "--endpoint", endpoint, text="\n".join(queries))
        return int(answer["revenue_micros"])

    def live_days(self, course: Workload) -> None:
        simulated = self.simulate(course, "--forecast", course.queries)
        with ThreadPoolExecutor(3) as pool:
            earned = pool.map(lambda policy: self.live_day(course, policy), POLICIES)
            for policy, micros in zip(POLICIES, earned, strict=True):
                self.near(f"course, live {policy}", micros, simulated.revenue[policy], 0.002)

    @contextmanager
    def two_routers(self) -> Iterator[list[Allot]]:
        addresses = free_addresses(4)
        shards, routers = addresses[:2], [Allot(self.binary, it) for it in addresses[2:]]
        file = self.scratch / "cluster.toml"
        file.write_text("".join(f'[[shard]]\nreplicas = ["{it}"]\n' for it in shards))
        commands = [
            ["shard", "--advertise", it, "--data-dir", str(self.scratch / f"shard-{number}")]
            for number, it in enumerate(shards)
        ] + [["router", "--listen", router.endpoint] for router in routers]
        with ExitStack() as stack:
            for command in commands:
                arguments = [str(self.binary), *command, "--cluster", str(file)]
                server = stack.enter_context(subprocess.Popen(arguments, stderr=subprocess.DEVNULL))
                stack.callback(server.kill)
            deadline = time.monotonic() + 30
            while any(router.run("status").returncode for router in routers):
                if time.monotonic() > deadline:
                    raise RuntimeError("the cluster did not start")
                time.sleep(0.1)
            yield routers

    def racing_callers(self, course: Workload) -> None:
        queries = lines(course.queries)
        with self.two_routers() as routers, ThreadPoolExecutor(CALLERS) as pool:
            # These servers follow the real clock, and midnight must not fall into the run.
            zone = "UTC" if 1 <= datetime.now(UTC).hour <= 22 else "Asia/Tokyo"
            routers[0].json("import", course.bidders, "--time-zone", zone)
            endpoints = [routers[caller % 2].endpoint for caller in range(CALLERS)]
            shares = [queries[caller::CALLERS] for caller in range(CALLERS)]
            earned = sum(pool.map(self.replay, endpoints, shares))
        self.near(f"course, 2 routers and {CALLERS} callers", earned, 17_671_400_000, 0.005)


def main(binary: str) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        checks = Checks(Path(binary).resolve(), Path(scratch))
        checks.market()
        checks.other_days()
        checks.smooth("flat traffic", checks.generate("market", seed=2, scale=0.1))
        if folder := public_data("traffic"):
            checks.real_week(folder / "week.csv")
        if folder := public_data("course"):
            course = Workload(folder / "bidder_dataset.csv", folder / "queries.txt")
            checks.course_data(course)
            checks.live_days(course)
            checks.racing_callers(course)
    checks.tally.finish()


if __name__ == "__main__":
    main(*sys.argv[1:])
