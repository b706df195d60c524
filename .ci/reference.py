"""Holds the cluster to the reference model and to data with known results.

reference.py PATH/TO/allot WORK-FOLDER
"""

import json
import subprocess
import sys
from decimal import Decimal
from pathlib import Path

from harness import REFERENCE, Allot, Tally, cluster, public_data

# policy, pricing, slots, reserve, revenue, shard counts
COURSE = [
    ("msvv", "first", 1, "0", "17671.40", (1, 2, 5)),
    ("greedy", "first", 1, "0", "16734.60", (1, 2, 5)),
    ("balance", "first", 1, "0", "12314.90", (1, 3)),
    ("msvv", "first", 3, "0", "17844.80", (1, 3)),
    ("msvv", "next-bid", 1, "0", "14856.00", (1, 3)),
    ("msvv", "next-bid", 2, "0.30", "17839.60", (1, 3)),
    ("msvv", "gsp", 1, "0", "16296.015288", (1, 3)),
    ("msvv", "gsp", 2, "0.30", "17828.106184", (1, 3)),
]
# The model runs beside these: workload and its flags, policy, pricing.
MODELLED = [
    ("market --seed 2 --scale 0.1", "msvv", "first"),
    ("market --seed 2 --scale 0.1", "msvv", "next-alive-bid"),
    ("triangle", "msvv", "first"),
    ("triangle", "greedy", "first"),
]
# The model takes minutes on the whole market, so these are its results: filled and revenue.
MARKET = {"first": (997_944, 680_526_710_000), "next-alive-bid": (997_962, 628_992_580_000)}
EXPORTS = [
    ["clean.csv"],
    ["spreadsheet-german.csv"],
    ["google-editor.csv"],
    ["google-keyword-report.csv", "google-campaign-report.csv"],
    ["amazon-bulk.xlsx"],
]


def replay(allot: Allot, queries: Path, rules: tuple[str, str], *flags: str) -> dict[str, int]:
    """Serves the queries on a new day, and checks the answers against the ledgers."""
    allot.json("clock", "advance", "24h")
    allot.json("config", "set", "pricing", "first")
    allot.json("config", "set", "policy", rules[0])
    allot.json("config", "set", "pricing", rules[1])
    result = allot.json("replay", queries, *flags)
    spent = sum(bidder["spent_today_micros"] for bidder in allot.json("bidder", "list"))
    if spent != result["revenue_micros"]:
        raise RuntimeError(f"the ledgers have {spent}, but the answers say {result}")
    return {name: result[name] for name in ("queries", "filled", "revenue_micros")}


def check_course(binary: Path, data: Path, tally: Tally) -> None:
    for shards in (1, 2, 3, 5):
        with cluster(binary, shards, replicas=3) as allot:
            allot.json("import", data / "bidder_dataset.csv")
            for policy, pricing, slots, reserve, revenue, counts in COURSE:
                if shards in counts:
                    flags = ["--slots", str(slots), "--reserve", reserve]
                    found = replay(allot, data / "queries.txt", (policy, pricing), *flags)
                    name = f"course, {shards} shards, {policy}, {pricing}, {' '.join(flags)}"
                    tally.expect(name, found["revenue_micros"], int(Decimal(revenue) * 10**6))


def check_workloads(binary: Path, work: Path, tally: Tally) -> None:
    def script(name: str, *arguments: str | Path) -> bytes:
        return subprocess.check_output([sys.executable, REFERENCE / name, *arguments])

    bidders, queries = work / "bidders.csv", work / "queries.txt"
    for workload, policy, pricing in MODELLED:
        script("workloads.py", *workload.split(), work)
        model = script("model.py", bidders, queries, "--policy", policy, "--pricing", pricing)
        with cluster(binary, replicas=3) as allot:
            allot.json("import", bidders)
            found = replay(allot, queries, (policy, pricing))
            tally.expect(f"{workload}, {policy}, {pricing}", found, json.loads(model))

    script("workloads.py", "market", work)
    with cluster(binary, replicas=3) as allot:
        allot.json("import", bidders)
        for pricing, expected in MARKET.items():
            found = replay(allot, queries, ("msvv", pricing))
            tally.expect(f"market, {pricing}", (found["filled"], found["revenue_micros"]), expected)


def check_imports(binary: Path, data: Path, tally: Tally) -> None:
    for names in EXPORTS:
        with cluster(binary) as allot:
            allot.json("import", "--billing", "allocation", *(data / name for name in names))
            budgets = {it["id"]: it["daily_budget_micros"] for it in allot.json("bidder", "list")}
            found = (budgets, replay(allot, data / "queries.txt", ("msvv", "first")))
            expected = (
                {"Trail Shoes": 1_250_000_000, "Café Müller": 80_000_000},
                {"queries": 8, "filled": 5, "revenue_micros": 8_490_000},
            )
            tally.expect(names[0], found, expected)
    with cluster(binary) as allot:
        for path in sorted((data / "refuse").iterdir()):
            done = allot.run("import", path)
            has_line = any(f"{path.name}:{line}: " in done.stderr for line in range(1, 10))
            outcome = (done.returncode, has_line, allot.json("bidder", "list"))
            tally.expect(f"{path.name} is refused", outcome, (2, True, []))
        if wands := public_data("wands"):
            replayed = allot.json("replay", wands / "query.csv")
            tally.expect("a table of queries", replayed["queries"], 480)


def check_python_client(binary: Path, work: Path, tally: Tally) -> None:
    root = Path(__file__).parent.parent
    generate = f"-I{root}/proto --python_out=. --grpc_python_out=. allot/v1/allocation.proto"
    protoc = [sys.executable, "-m", "grpc_tools.protoc", *generate.split()]
    subprocess.run(protoc, cwd=work, check=True)
    with cluster(binary) as allot:
        terms = ["--daily-budget", "50", "--billing", "click", "--bid", "trail shoes=0.80"]
        allot.json("bidder", "add", "Trail Shoes", *terms)
        example = [sys.executable, f"{root}/docs/examples/get_ad.py", allot.endpoint, "trail shoes"]
        printed = subprocess.check_output(example, env={"PYTHONPATH": str(work)}, text=True)
        tally.expect("the Python client", printed, "Trail Shoes 800000\nEVENT_OUTCOME_BILLED\n")


def main(binary: Path, work: Path) -> None:
    tally = Tally()
    if course := public_data("course"):
        check_course(binary, course, tally)
    check_imports(binary, REFERENCE / "data/imports", tally)
    check_python_client(binary, work, tally)
    check_workloads(binary, work, tally)
    tally.finish()


if __name__ == "__main__":
    main(*(Path(argument).resolve() for argument in sys.argv[1:]))
