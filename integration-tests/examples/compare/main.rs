//! Runs Allot and its peers in turn on this machine, several times, and prints the ratios.
//!
//!     cargo build --release
//!     cargo run --release -p allot-testkit --example compare -- target/release/allot BIDDERS QUERIES [RUNS]
//!
//! Needs `redis-server`, `redis-cli` and `etcd`. The files must be of exact bids, billed on
//! allocation. Every measure starts from fresh budgets and reads the log at most once.

mod echo;
mod etcd;
mod redis;
mod servers;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use allot_testkit::{Processes, zone_at_noon};
use serde_json::Value;

/// A measure of Allot, what it is held against, and the target for their ratio.
const RATIOS: [(&str, &str, &str); 7] = [
    ("stream, queries/s", "Redis, 512 a call, queries/s", "at least 8"),
    ("stream with request ids, queries/s", "Redis, 512 a call, queries/s", "at least 3"),
    ("256 callers, queries/s", "Redis, 1 a call, queries/s", "at least 3"),
    ("64 callers, queries/s", "etcd, 64 callers, puts/s", "at least 1.5"),
    ("1 caller, median µs", "etcd, 1 caller, median µs", "at most 1.25"),
    ("half the peak, p99 µs", "half the peak, median µs", "at most 5"),
    ("twice the peak, answers/s", "256 callers, queries/s", "at least 0.8"),
];

struct Workload {
    binary: PathBuf,
    bidders: String,
    queries: String,
}

impl Workload {
    /// One run of `allot` on a new cluster of 2 shards of 3 replicas and a router.
    async fn run(&self, command: &str, flags: &str) -> Value {
        let mut cluster = Processes::plan(&self.binary, 2, 3);
        cluster.routers.truncate(1);
        cluster.start_all().await;
        cluster.allot(["import", &self.bidders, "--time-zone", &zone_at_noon()]).ok();
        let arguments =
            [command, &self.queries, "--json"].into_iter().chain(flags.split_whitespace());
        let result = cluster.allot(arguments).json();
        let answered = figure(result.get("answered").unwrap_or(&result["queries"]));
        assert!(
            figure(&result["filled"]) >= 0.9 * answered,
            "under 90% were filled, so it does not count"
        );
        assert_eq!(result["partial"], 0, "a partial answer is less work");
        result
    }
}

fn figure(value: &Value) -> f64 {
    value.as_f64().expect("it is a number")
}

async fn measure(workload: &Workload, peer: &redis::Peer) -> BTreeMap<&'static str, f64> {
    let rate = |result: Value| figure(&result["queries_per_second"]);
    let bench = async |flags: &str| workload.run("bench", &format!("--once {flags}")).await;
    let mut figures = BTreeMap::new();

    let (replayed, (redis_rate, revenue)) =
        (workload.run("replay", "").await, peer.run(512, usize::MAX).await);
    assert_eq!(replayed["revenue_micros"], revenue, "both sides run the same rule");
    figures.insert("stream, queries/s", rate(replayed));
    figures.insert("Redis, 512 a call, queries/s", redis_rate);
    figures
        .insert("stream with request ids, queries/s", rate(bench("--stream --request-ids").await));

    let peak = rate(bench("--callers 256 --seconds 4").await);
    figures.insert("256 callers, queries/s", peak);
    figures.insert("Redis, 1 a call, queries/s", peer.run(1, 50_000).await.0);
    figures.insert("64 callers, queries/s", rate(bench("--callers 64 --seconds 4").await));
    figures.insert(
        "1 caller, median µs",
        figure(&bench("--seconds 2").await["latency_micros"]["p50"]),
    );
    let [crowd, alone] = etcd::run([64, 1]).await;
    figures.insert("etcd, 64 callers, puts/s", crowd.rate);
    figures.insert("etcd, 1 caller, median µs", alone.median_micros);

    // Long enough for two checkpoints.
    let half = bench(&format!("--rate {:.0} --seconds 11", peak / 2.0)).await;
    figures.insert("half the peak, median µs", figure(&half["latency_micros"]["p50"]));
    figures.insert("half the peak, p99 µs", figure(&half["latency_micros"]["p99"]));
    figures.insert(
        "twice the peak, answers/s",
        rate(bench(&format!("--rate {:.0} --seconds 4", peak * 2.0)).await),
    );

    let [many, crowd, alone] = echo::run([256, 64, 1]).await;
    figures.insert("echo, 256 callers, calls/s", many.rate);
    figures.insert("echo, 64 callers, calls/s", crowd.rate);
    figures.insert("echo, 1 caller, median µs", alone.median_micros);
    figures
}

/// The median, with the lowest and the highest.
fn spread(values: impl Iterator<Item = f64>, places: usize) -> String {
    let mut values: Vec<_> = values.collect();
    values.sort_by(f64::total_cmp);
    let (low, median, high) = (values[0], values[values.len() / 2], values[values.len() - 1]);
    format!("{median:.places$} ({low:.places$} to {high:.places$})")
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    let paths: Vec<_> = arguments.iter().take(3).flat_map(std::fs::canonicalize).collect();
    let (Ok([binary, bidders, queries]), Ok(runs @ 1..)) = (
        <[PathBuf; 3]>::try_from(paths),
        arguments.get(3).map_or(Ok(3), |runs| runs.parse::<usize>()),
    ) else {
        eprintln!("usage: compare PATH/TO/allot BIDDERS QUERIES [RUNS]");
        return ExitCode::from(2);
    };
    let peer = redis::Peer::read(&bidders, &queries);
    let text = |path: &Path| path.display().to_string();
    let workload = Workload { binary, bidders: text(&bidders), queries: text(&queries) };
    let mut all = Vec::new();
    for run in 1..=runs {
        all.push(measure(&workload, &peer).await);
        eprintln!("run {run}: {:.0?}", all[run - 1]);
    }

    let of = |name: &str| spread(all.iter().map(|run| run[name]), 0);
    println!(
        "| Measure | Allot | Against | | Ratio | Target |\n| --- | --- | --- | --- | --- | --- |"
    );
    for (ours, theirs, target) in RATIOS {
        let ratio = spread(all.iter().map(|run| run[ours] / run[theirs]), 2);
        println!("| {ours} | {} | {theirs} | {} | {ratio} | {target} |", of(ours), of(theirs));
    }
    all[0]
        .keys()
        .filter(|name| name.starts_with("echo"))
        .for_each(|name| println!("{name}: {}", of(name)));
    ExitCode::SUCCESS
}
