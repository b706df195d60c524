//! Runs Allot and its peers in turn on this machine, several times, and prints the ratios.
//!
//!     cargo build --release --workspace
//!     target/release/compare target/release/allot FOLDER [RUNS | neighbour]
//!
//! Needs `redis-server`, `redis-cli` and `etcd`. The folder has `bidders.csv`, of exact bids billed
//! on allocation, and `queries.txt`. Every measure starts from fresh budgets and reads the log at
//! most once. Those held against Redis read all of it, since Redis slows as budgets are spent.

mod distance;
mod echo;
mod etcd;
mod neighbour;
mod redis;
mod servers;

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::process::ExitCode;

use allot_testkit::measure::{Workload, figure, rate, spread};

/// The peers' clients get the allocator that `allot bench` has.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// A measure of Allot, what it is held against, and the target for their ratio.
const RATIOS: [(&str, &str, &str); 12] = [
    ("stream, queries/s", "Redis, 512 a call, queries/s", "at least 15"),
    ("stream with request ids, queries/s", "Redis, 512 a call, queries/s", "at least 3"),
    ("256 callers, queries/s", "Redis, 1 a call, queries/s", "at least 3"),
    ("256 tasks of the Rust client, queries/s", "Redis, 1 a call, queries/s", "at least 10"),
    ("64 callers, queries/s", "etcd, 64 callers, puts/s", "at least 1.5"),
    ("1 caller, median µs", "etcd, 1 caller, median µs", "at most 1.25"),
    ("half the peak, p99 µs", "half the peak, median µs", "at most 5"),
    ("twice the peak, answers/s", "peak, queries/s", "at least 0.8"),
    ("200 calls/s beside a stream, p99 µs", "200 calls/s alone, p99 µs", "at most 5"),
    ("far replicas, median µs", "a round trip, µs", "at most 3.5"),
    ("far replicas, with an id, median µs", "a round trip, µs", "at most 5.5"),
    ("far replicas, with an id and 3 slots, median µs", "a round trip, µs", "at most 7.5"),
];

async fn measure(workload: &Workload, peer: &redis::Peer) -> BTreeMap<&'static str, f64> {
    let bench = async |flags: &str| workload.run(&format!("bench --once {flags}")).await;
    let whole_log = async |flags: &str| rate(&bench(&format!("--seconds 3600 {flags}")).await);
    let mut figures = BTreeMap::new();

    let (replayed, (redis_rate, revenue)) = (workload.run("replay").await, peer.run(512).await);
    assert_eq!(replayed["revenue_micros"], revenue, "both sides run the same rule");
    figures.insert("stream, queries/s", rate(&replayed));
    figures.insert("Redis, 512 a call, queries/s", redis_rate);
    figures.insert("stream with request ids, queries/s", whole_log("--stream --request-ids").await);

    let many = whole_log("--callers 256").await;
    figures.insert("256 callers, queries/s", many);
    let tasks = whole_log("--client --callers 256").await;
    figures.insert("256 tasks of the Rust client, queries/s", tasks);
    figures.insert("Redis, 1 a call, queries/s", peer.run(1).await.0);
    figures.insert("64 callers, queries/s", rate(&bench("--callers 64 --seconds 3").await));
    let alone = bench("--seconds 3").await;
    figures.insert("1 caller, median µs", figure(&alone["latency_micros"]["p50"]));
    let [crowd, alone] = etcd::run([64, 1]).await;
    figures.insert("etcd, 64 callers, puts/s", crowd.rate);
    figures.insert("etcd, 1 caller, median µs", alone.median_micros);

    let peak = rate(&bench("--callers 2048 --seconds 3").await).max(many);
    figures.insert("peak, queries/s", peak);
    // Long enough for two checkpoints.
    let half = bench(&format!("--rate {:.0} --seconds 11", peak / 2.0)).await;
    figures.insert("half the peak, median µs", figure(&half["latency_micros"]["p50"]));
    figures.insert("half the peak, p99 µs", figure(&half["latency_micros"]["p99"]));
    let twice = bench(&format!("--rate {:.0} --seconds 4", peak * 2.0)).await;
    figures.insert("twice the peak, answers/s", rate(&twice));
    figures.insert("twice the peak, not sent", twice["failed"]["not-sent"].as_f64().unwrap_or(0.0));

    let [alone, beside, stream] = neighbour::measure(workload).await;
    figures.insert("200 calls/s alone, p99 µs", alone);
    figures.insert("200 calls/s beside a stream, p99 µs", beside);
    figures.insert("the stream beside them, queries/s", stream);
    let flags = ["", "--request-ids", "--request-ids --slots 3"];
    let [plain, with_id, with_slots] = distance::medians(workload, flags).await;
    figures.insert("a round trip, µs", distance::ROUND_TRIP.as_secs_f64() * 1e6);
    figures.insert("far replicas, median µs", plain);
    figures.insert("far replicas, with an id, median µs", with_id);
    figures.insert("far replicas, with an id and 3 slots, median µs", with_slots);

    let [many, crowd, alone] = echo::run([256, 64, 1]).await;
    figures.insert("echo, 256 callers, calls/s", many.rate);
    figures.insert("echo, 64 callers, calls/s", crowd.rate);
    figures.insert("echo, 1 caller, median µs", alone.median_micros);
    figures
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    let paths: Vec<_> = arguments.iter().take(2).flat_map(std::fs::canonicalize).collect();
    if let ([binary, folder], Some("neighbour")) =
        (&paths[..], arguments.get(2).map(String::as_str))
    {
        let [alone, beside, _] = neighbour::measure(&Workload::in_folder(binary, folder)).await;
        println!("p99 of 200 calls/s, µs: {alone:.0} alone, {beside:.0} beside a stream");
        return ExitCode::SUCCESS;
    }
    let runs = arguments.get(2).map_or(Ok(3), |runs| runs.parse::<usize>());
    let (Ok([binary, folder]), Ok(runs @ 1..)) = (<[PathBuf; 2]>::try_from(paths), runs) else {
        eprintln!("usage: compare PATH/TO/allot FOLDER [RUNS | neighbour]");
        return ExitCode::from(2);
    };
    let workload = Workload::in_folder(&binary, &folder);
    let peer = redis::Peer::read(&workload.bidders, &workload.queries);
    let mut all = Vec::new();
    for run in 1..=runs {
        all.push(measure(&workload, &peer).await);
        eprintln!("run {run}: {:.0?}", all[run - 1]);
    }

    let of = |name: &str| spread(all.iter().map(|run| run[name]), 0);
    println!("| Measure | Allot | Against | | Ratio | Target |\n|{}", " --- |".repeat(6));
    for (ours, theirs, target) in RATIOS {
        let ratio = spread(all.iter().map(|run| run[ours] / run[theirs]), 2);
        println!("| {ours} | {} | {theirs} | {} | {ratio} | {target} |", of(ours), of(theirs));
    }
    let in_table = |name| RATIOS.iter().any(|(ours, theirs, _)| [ours, theirs].contains(&name));
    all[0].keys().filter(|name| !in_table(name)).for_each(|name| println!("{name}: {}", of(name)));
    ExitCode::SUCCESS
}
