//! What a query costs the busiest threads, as the same bidders are spread over more shards.

use std::collections::BTreeMap;
use std::path::Path;

use allot_testkit::measure::{Workload, figure, rate, spread};

use crate::RUNS;

/// Each run is held against one shard of the `baseline` program, just before it.
pub async fn measure(market: &Workload, baseline: &Path) {
    const SHARDS: [usize; 4] = [1, 2, 4, 8];
    let baseline = Workload { binary: baseline.into(), ..market.clone() };
    let mut rows = vec![Vec::new(); 1 + SHARDS.len()];
    for _ in 0..RUNS {
        let alone = run(&baseline, 1).await;
        rows[0].push((alone, 1.0));
        for (row, shards) in rows[1..].iter_mut().zip(SHARDS) {
            let figures = run(market, shards).await;
            row.push((figures, figures[0] / alone[0]));
        }
    }
    println!(
        "| Shards | A replica's thread, µs | Against the baseline | The router's thread, µs | Queries/s |"
    );
    println!("|{}", " --- |".repeat(5));
    let names = ["1, the baseline".into()].into_iter().chain(SHARDS.map(|it| it.to_string()));
    for (name, runs) in names.zip(rows) {
        let [replica, router, rate] = [(0, 2), (1, 2), (2, 0)]
            .map(|(at, places)| spread(runs.iter().map(|run| run.0[at]), places));
        let ratio = spread(runs.iter().map(|run| run.1), 2);
        println!("| {name} | {replica} | {ratio} | {router} | {rate} |");
    }
}

/// The busiest thread of any replica, that of the router, and the rate.
async fn run(market: &Workload, shards: usize) -> [f64; 3] {
    let cluster = market.start(shards).await;
    cluster.routers[0].until_whole().await;
    let groups = [cluster.replicas.concat(), vec![cluster.routers[0].address.clone()]];
    let threads = |at: usize| groups[at].iter().flat_map(|address| cluster.thread_seconds(address));
    let before = [0, 1].map(|at| threads(at).collect::<BTreeMap<_, _>>());
    let result = market.serve(&cluster, "replay");
    let [replica, router] = [0, 1].map(|at| {
        let used = threads(at).map(|(id, seconds)| seconds - before[at].get(&id).unwrap_or(&0.0));
        used.fold(0.0, f64::max) * 1e6 / figure(&result["queries"])
    });
    [replica, router, rate(&result)]
}
