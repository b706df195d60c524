//! What a query costs the busiest threads, as the same bidders are spread over more shards.

use std::collections::BTreeMap;
use std::path::Path;
use std::time::{Duration, Instant};

use allot_testkit::measure::{Workload, figure, rate, spread};

use crate::RUNS;

const IDLE: Duration = Duration::from_secs(2);

/// Each run is held against one shard of the `baseline` program, just before it.
pub async fn measure(market: &Workload, baseline: &Path) {
    const SHARDS: [usize; 4] = [1, 2, 4, 8];
    let baseline = Workload { binary: baseline.into(), ..market.clone() };
    let mut rows = vec![Vec::new(); 1 + SHARDS.len()];
    for _ in 0..RUNS {
        let alone = run(&baseline, 1).await;
        rows[0].push((alone, [1.0; 2]));
        for (row, shards) in rows[1..].iter_mut().zip(SHARDS) {
            let figures = run(market, shards).await;
            row.push((figures, [0, 3].map(|at| figures[at] / alone[at])));
        }
    }
    println!(
        "| Shards | A replica's thread, µs | Against the baseline | The same, less idle cost | The router's thread, µs | Queries/s |"
    );
    println!("|{}", " --- |".repeat(6));
    let names = ["1, the baseline".into()].into_iter().chain(SHARDS.map(|it| it.to_string()));
    for (name, runs) in names.zip(rows) {
        let [replica, router, rate] = [(0, 2), (1, 2), (2, 0)]
            .map(|(at, places)| spread(runs.iter().map(|run| run.0[at]), places));
        let [ratio, net] = [0, 1].map(|at| spread(runs.iter().map(|run| run.1[at]), 2));
        println!("| {name} | {replica} | {ratio} | {net} | {router} | {rate} |");
    }
}

/// The busiest thread of any replica, that of the router, the rate, and the first less what the same
/// thread takes in as much time with no queries.
async fn run(market: &Workload, shards: usize) -> [f64; 4] {
    let cluster = market.start(shards).await;
    cluster.routers[0].until_whole().await;
    let groups = [cluster.replicas.concat(), vec![cluster.routers[0].address.clone()]];
    let threads = |at: usize| -> BTreeMap<_, _> {
        groups[at].iter().flat_map(|address| cluster.thread_seconds(address)).collect()
    };
    let (before, began) = ([0, 1].map(threads), Instant::now());
    let result = market.serve(&cluster, "replay");
    let (after, time) = ([0, 1].map(threads), began.elapsed());
    tokio::time::sleep(IDLE).await;
    let idle = threads(0);

    let [replica, router] = [0, 1].map(|at| {
        let used = after[at]
            .iter()
            .map(|(id, seconds)| (seconds - before[at].get(id).unwrap_or(&0.0), id));
        used.max_by(|a, b| a.0.total_cmp(&b.0)).expect("a process has threads")
    });
    let anyway = (idle[replica.1] - after[0][replica.1]) * time.div_duration_f64(IDLE);
    let micros = |seconds: f64| seconds * 1e6 / figure(&result["queries"]);
    [micros(replica.0), micros(router.0), rate(&result), micros(replica.0 - anyway)]
}
