#!/usr/bin/env python3
"""Write a seeded workload as bidders.csv and queries.txt.

    workloads.py NAME FOLDER [--seed N] [--scale X]

Synthetic markets:  market (steady traffic), shifting (traffic changes three times a day).
                    These also get yesterday.txt, another steady day, to forecast from.
Broad match:        crowd (thousands of bidders on one word, no query repeats),
                    long-tail (popular words in queries that seldom repeat). model.py reads neither.
From the paper:     greedy-trap (section 3), triangle (section 7), naive-trap (appendix).
"""

import argparse
import csv
import itertools
import math
import random
from collections import Counter
from collections.abc import Callable
from pathlib import Path

CENT = 10_000  # micros

# bidder -> (daily budget, keyword -> bid), all in micros
Bidders = dict[str, tuple[int, dict[str, int]]]
Workload = tuple[Bidders, list[str]]


def steady_traffic(scale: float) -> tuple[list[str], list[float]]:
    """The keywords and how often each is searched, with a long tail."""
    ranks = range(int(10_000 * scale))
    return [f"kw{rank}" for rank in ranks], [1 / (rank + 10) for rank in ranks]


def market(rng: random.Random, scale: float, phases: int = 1) -> Workload:
    """At scale 1: 2,000 bidders, 10,000 keywords, about 90,000 bids, 1,000,000 queries."""
    keywords, traffic = steady_traffic(scale)
    queries: list[str] = []
    for phase in range(phases):
        mood = [w * rng.lognormvariate(0, 1.5) for w in traffic] if phase else traffic
        queries += rng.choices(keywords, mood, k=int(1_000_000 * scale) // phases)

    appeal = list(itertools.accumulate(w**0.7 for w in traffic))
    worth = {k: rng.lognormvariate(math.log(40), 0.5) for k in keywords}
    day_value = sum(worth[k] * n for k, n in Counter(queries).items())
    sizes = [min(rng.paretovariate(1.3), 200) for _ in range(int(2_000 * scale))]
    budget_per_size = 1.7 * day_value / sum(sizes)

    bidders: Bidders = {}
    for number, size in enumerate(sizes):
        wanted = rng.choices(keywords, cum_weights=appeal, k=int(30 * math.sqrt(size)))
        eagerness = rng.lognormvariate(0, 0.3)
        bids = {
            k: CENT * max(1, round(worth[k] * eagerness * rng.lognormvariate(0, 0.3)))
            for k in wanted
        }
        bidders[str(number)] = (CENT * round(size * budget_per_size), bids)
    return bidders, queries


def shifting(rng: random.Random, scale: float) -> Workload:
    return market(rng, scale, phases=4)


def crowd(rng: random.Random, scale: float) -> Workload:
    """Everybody bids on one word, and every query has it."""
    budget = 10_000 * CENT
    bidders = {
        str(n): (budget, {"shoes": CENT * rng.randint(10, 200)}) for n in range(int(5_000 * scale))
    }
    return bidders, [f"shoes model{n}" for n in range(int(200_000 * scale))]


def long_tail(rng: random.Random, scale: float) -> Workload:
    """Keywords of one to three words, and queries of two to five, from one skewed vocabulary."""
    words = [f"w{rank}" for rank in range(5_000)]
    use = list(itertools.accumulate(1 / (rank + 10) for rank in range(len(words))))

    def text(*lengths: int) -> str:
        return " ".join(rng.choices(words, cum_weights=use, k=rng.choice(lengths)))

    bidders: Bidders = {}
    for number in range(int(2_000 * scale)):
        size = min(rng.paretovariate(1.3), 200)
        bids = {
            text(1, 2, 2, 3): CENT * rng.randint(10, 200) for _ in range(int(30 * math.sqrt(size)))
        }
        bidders[str(number)] = (CENT * round(8_000 * size), bids)
    return bidders, [text(2, 3, 3, 4, 5) for _ in range(int(200_000 * scale))]


def greedy_trap(_rng: random.Random, scale: float) -> Workload:
    """Greedy drains the only bidder that wants the later keyword."""
    rounds = int(10_000 * scale)
    budget = rounds * CENT
    return (
        {"0": (budget, {"early": CENT}), "1": (budget, {"early": CENT + 1, "late": CENT})},
        ["early"] * rounds + ["late"] * rounds,
    )


def rounds_of(
    rng: random.Random, count: int, per_round: int, bid: Callable[[int, int], int]
) -> Workload:
    """`count` bidders under shuffled ids, and as many rounds; each round is worth one budget."""
    ids = rng.sample(range(count), count)
    bidders: Bidders = {}
    for who in range(count):
        bids = {f"round{r}": bid(who, r) for r in range(count)}
        bidders[str(ids[who])] = (per_round * CENT, {k: b for k, b in bids.items() if b})
    return bidders, [f"round{r}" for r in range(count) for _ in range(per_round)]


def triangle(rng: random.Random, scale: float) -> Workload:
    """One bidder drops out after each round: no online rule beats 1 - 1/e in the limit."""
    return rounds_of(rng, int(100 * scale), 1_000, lambda who, r: CENT if who >= r else 0)


def naive_trap(rng: random.Random, scale: float) -> Workload:
    """Highest bid first, ties to the most money left, falls below 1 - 1/e here."""
    count = int(10 * scale) * 10
    tenth = count // 10

    def bid(who: int, r: int) -> int:
        if r < 4 * tenth:
            return CENT if who >= tenth + r else 0
        if r < 5 * tenth:
            return 2 * CENT if who >= 5 * tenth else CENT if who == r - 4 * tenth else 0
        return CENT if who == r else 0

    return rounds_of(rng, count, 1_000, bid)


WORKLOADS: dict[str, Callable[[random.Random, float], Workload]] = {
    "market": market,
    "shifting": shifting,
    "crowd": crowd,
    "long-tail": long_tail,
    "greedy-trap": greedy_trap,
    "triangle": triangle,
    "naive-trap": naive_trap,
}


def money(micros: int) -> str:
    return f"{micros // 10**6}.{micros % 10**6:06d}"


def write(workload: Workload, folder: Path, broad: bool = False) -> None:
    bidders, queries = workload
    folder.mkdir(parents=True, exist_ok=True)
    with open(folder / "bidders.csv", "w", newline="", encoding="utf-8") as file:
        rows = csv.writer(file, lineterminator="\n")
        rows.writerow(["bidder", "keyword", "bid", "daily_budget"] + ["match"] * broad)
        for bidder, (budget, bids) in bidders.items():
            terms = [money(budget)] + ["broad"] * broad
            rows.writerows([bidder, k, money(bid), *terms] for k, bid in bids.items())
    (folder / "queries.txt").write_text("\n".join(queries) + "\n", encoding="utf-8")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("name", choices=WORKLOADS)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--scale", type=float, default=1.0)
    args = parser.parse_args()
    rng = random.Random(args.seed)
    write(WORKLOADS[args.name](rng, args.scale), args.folder, args.name in ("crowd", "long-tail"))
    if args.name in ("market", "shifting"):
        yesterday = rng.choices(*steady_traffic(args.scale), k=int(1_000_000 * args.scale))
        (args.folder / "yesterday.txt").write_text("\n".join(yesterday) + "\n", encoding="utf-8")
