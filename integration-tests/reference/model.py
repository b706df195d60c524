#!/usr/bin/env python3
"""The allocation rule, one query at a time, written for reading and not for speed.

    model.py BIDDERS.csv QUERIES.txt [--policy P] [--pricing P] [--slots N] [--optimum]

Covers exact-match bids billed on allocation, from clean files whose first four columns are
bidder, keyword, bid and daily budget. Prints JSON. --optimum needs scipy.
"""

import argparse
import csv
import json
import math
from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path


@dataclass
class Bidder:
    id: str
    budget: int = 0
    spent: int = 0


Bids = dict[str, list[tuple[Bidder, int]]]  # keyword -> (bidder, bid in micros)
Offer = tuple[Bidder, int]


def psi(bidder: Bidder) -> float:
    return 1 - math.exp(bidder.spent / bidder.budget - 1)


# A policy turns a bidder and the price it would pay into a score; the highest wins.
POLICIES: dict[str, Callable[[Bidder, int], tuple[float, ...]]] = {
    "msvv": lambda b, price: (price * psi(b),),
    "greedy": lambda b, price: (price,),
    "balance": lambda b, price: (b.budget - b.spent,),
    "naive": lambda b, price: (price, b.budget - b.spent),
}


def load(path: Path) -> tuple[dict[str, Bidder], Bids]:
    bidders: dict[str, Bidder] = {}
    highest: dict[tuple[str, str], int] = defaultdict(int)
    with open(path, newline="", encoding="utf-8") as file:
        for id, keyword, bid, budget, *_ in list(csv.reader(file))[1:]:
            bidder = bidders.setdefault(id, Bidder(id))
            if budget:
                bidder.budget = int(Decimal(budget) * 10**6)
            highest[id, keyword] = max(highest[id, keyword], int(Decimal(bid) * 10**6))
    bids: Bids = defaultdict(list)
    for (id, keyword), micros in highest.items():
        if 0 < micros <= bidders[id].budget:
            bids[keyword].append((bidders[id], micros))
    for offers in bids.values():
        # Ties go to the shorter id, then to the smaller bytes: 2 comes before 10.
        offers.sort(key=lambda offer: (len(offer[0].id.encode()), offer[0].id.encode()))
    return bidders, bids


def priced(offers: list[Offer], pricing: str, reserve: int) -> list[Offer]:
    """The amount that each bidder is ranked by and must be able to pay, in tie order."""
    offers = [(bidder, bid) for bidder, bid in offers if bid >= reserve]
    if pricing in ("first", "gsp"):
        return offers
    if pricing == "next-alive-bid":
        offers = [(bidder, bid) for bidder, bid in offers if bidder.spent + bid <= bidder.budget]
    ladder = sorted(offers, key=lambda offer: -offer[1])
    below = [bid for _, bid in ladder[1:]] + [reserve]
    price = {bidder.id: next_bid for (bidder, _), next_bid in zip(ladder, below, strict=False)}
    return [(bidder, price[bidder.id]) for bidder, _ in offers]


def gsp_price(ranked: list[Offer], slot: int, policy: str, reserve: int) -> int:
    """The least bid that would have kept this slot."""
    if slot + 1 == len(ranked):
        return reserve
    (winner, bid), (rival, rival_bid) = ranked[slot : slot + 2]
    handicap = psi(rival) / psi(winner) if policy == "msvv" else 1
    return max(reserve, min(bid, math.ceil(rival_bid * handicap)))


def allocate(
    offers: list[Offer], policy: str, pricing: str, slots: int, reserve: int
) -> list[tuple[str, int]]:
    """Charge the winners of one query and return (bidder, price), best first."""
    able = [
        (bidder, price)
        for bidder, price in priced(offers, pricing, reserve)
        if bidder.spent < bidder.budget and bidder.spent + price <= bidder.budget
    ]
    ranked = sorted(able, key=lambda offer: POLICIES[policy](*offer), reverse=True)  # stable
    winners = [
        (bidder, gsp_price(ranked, slot, policy, reserve) if pricing == "gsp" else price)
        for slot, (bidder, price) in enumerate(ranked[:slots])
    ]
    for bidder, price in winners:
        bidder.spent += price
    return [(bidder.id, price) for bidder, price in winners]


def optimum(bidders: dict[str, Bidder], bids: Bids, queries: list[str]) -> float:
    """The best fractional allocation in hindsight, in micros: one slot, first price."""
    from scipy.optimize import linprog
    from scipy.sparse import coo_array

    counts = Counter(queries)
    bidder_row = {id: len(counts) + n for n, id in enumerate(bidders)}
    gains: list[float] = []
    cells: list[tuple[float, int, int]] = []
    for keyword_row, keyword in enumerate(counts):
        for bidder, bid in bids[keyword]:
            cells += [(1, keyword_row, len(gains)), (bid / 1e6, bidder_row[bidder.id], len(gains))]
            gains.append(bid / 1e6)
    limits = [*counts.values(), *(bidder.budget / 1e6 for bidder in bidders.values())]
    values, rows, columns = zip(*cells, strict=True)
    matrix = coo_array((values, (rows, columns)), shape=(len(limits), len(gains)))
    solved = linprog([-gain for gain in gains], A_ub=matrix, b_ub=limits, method="highs-ipm")
    return float(-solved.fun * 1e6)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("bidders", type=Path)
    parser.add_argument("queries", type=Path)
    parser.add_argument("--policy", choices=POLICIES, default="msvv")
    parser.add_argument(
        "--pricing", choices=["first", "next-bid", "next-alive-bid", "gsp"], default="first"
    )
    parser.add_argument("--slots", type=int, default=1)
    parser.add_argument("--reserve-micros", type=int, default=0)
    parser.add_argument("--optimum", action="store_true")
    args = parser.parse_args()
    if args.pricing == "gsp" and args.policy not in ("msvv", "greedy"):
        parser.error("gsp needs a score that is proportional to the bid")

    bidders, bids = load(args.bidders)
    queries = args.queries.read_text(encoding="utf-8").splitlines()
    filled = sum(
        bool(allocate(bids[query], args.policy, args.pricing, args.slots, args.reserve_micros))
        for query in queries
    )
    result = {
        "queries": len(queries),
        "filled": filled,
        "revenue_micros": sum(bidder.spent for bidder in bidders.values()),
    }
    if args.optimum:
        result["optimum_micros"] = round(optimum(bidders, bids, queries))
    print(json.dumps(result))
