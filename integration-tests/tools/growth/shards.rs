//! What a query costs each kind of process, as the same bidders are spread over more shards.

use allot_testkit::measure::{Workload, figure, rate, spread};

use crate::RUNS;

pub async fn measure(market: &Workload) {
    println!("| Shards | Router, µs | A leader, µs | A follower, µs | Queries/s |");
    println!("|{}", " --- |".repeat(5));
    for shards in [1, 2, 4, 8] {
        let mut runs = Vec::new();
        for _ in 0..RUNS {
            runs.push(run(market, shards).await);
        }
        let [router, leader, follower, rate] = [(0, 2), (1, 2), (2, 2), (3, 0)]
            .map(|(at, places)| spread(runs.iter().map(|run| run[at]), places));
        println!("| {shards} | {router} | {leader} | {follower} | {rate} |");
    }
}

async fn run(market: &Workload, shards: usize) -> [f64; 4] {
    let cluster = market.start(shards).await;
    let status = cluster.routers[0].until_whole().await;
    let leads = |address: &String| status.iter().any(|shard| shard.leader == *address);
    let (leaders, followers) = cluster.replicas.concat().into_iter().partition(leads);
    let groups: [Vec<_>; 3] = [vec![cluster.routers[0].address.clone()], leaders, followers];
    let mean_seconds = |group: &Vec<String>| {
        group.iter().map(|address| cluster.cpu_seconds(address)).sum::<f64>() / group.len() as f64
    };
    let before = groups.each_ref().map(mean_seconds);
    let result = market.serve(&cluster, "replay");
    let micros =
        |at: usize| (mean_seconds(&groups[at]) - before[at]) * 1e6 / figure(&result["queries"]);
    [micros(0), micros(1), micros(2), rate(&result)]
}
