//! One stream on another workload, against one on the market.

use std::path::Path;
use std::time::Instant;

use allot_testkit::measure::{Workload, rate, spread};
use allot_testkit::{Processes, eventually};

use crate::{CLOSE_RUNS, RUNS};

/// The market on this program and on an older one, which take turns to go first.
pub async fn against(market: &Workload, old: &Path) {
    let sides = [market, &Workload { binary: old.into(), ..market.clone() }];
    for command in ["replay", "bench --once --callers 256 --seconds 3"] {
        let mut runs = [[0.0; 2]; CLOSE_RUNS];
        for (run, rates) in runs.iter_mut().enumerate() {
            for side in [run % 2, 1 - run % 2] {
                rates[side] = rate(&sides[side].run(command).await);
            }
        }
        let (rates, ratios) = (runs.map(|[new, _]| new), runs.map(|[new, old]| new / old));
        println!("{command}: {} queries/s, {} of the old", spread(rates, 0), spread(ratios, 2));
    }
}

pub async fn compare(market: &Workload, other: &Workload) {
    compare_with(market, other, "replay").await;
}

/// Every bidder pays per click. Each run has a cluster with given rates, and one that learns them.
pub async fn of_learning(market: &Workload) {
    let mut runs = Vec::new();
    for _ in 0..RUNS {
        let mut rates = Vec::new();
        for click_rates in ["given", "learned"] {
            let cluster = market.start(2).await;
            cluster.allot(["config", "set", "click-rates", click_rates]).ok();
            let bidders = market.bidders.to_str().expect("the path is text");
            cluster.allot(["import", bidders, "--billing", "click", "--click-rate", "0.5"]).ok();
            rates.push(rate(&market.serve(&cluster, "replay")));
        }
        runs.push([rates[0], rates[1], rates[1] / rates[0]]);
    }
    for (at, (name, places)) in
        [("given, queries/s", 0), ("learned, queries/s", 0), ("their ratio", 2)]
            .into_iter()
            .enumerate()
    {
        println!("{name}: {}", spread(runs.iter().map(|run| run[at]), places));
    }
}

pub async fn compare_with(market: &Workload, other: &Workload, line: &str) {
    let mut runs = Vec::new();
    for _ in 0..RUNS {
        let usual = rate(&market.run("replay").await);
        let mut cluster = other.start(2).await;
        let served = rate(&other.serve(&cluster, line));
        let replicas = cluster.replicas.concat();
        let peaks = replicas.iter().map(|replica| cluster.memory_mb(replica, "VmHWM"));
        let memory = peaks.fold(0.0, f64::max);
        runs.push([usual, served, served / usual, memory, restart(&mut cluster).await]);
    }
    let columns = [
        ("the market, queries/s", 0),
        ("this workload, queries/s", 0),
        ("their ratio", 2),
        ("the most memory that a replica had, MB", 0),
        ("a restart, seconds", 2),
    ];
    for (at, (name, places)) in columns.into_iter().enumerate() {
        println!("{name}: {}", spread(runs.iter().map(|run| run[at]), places));
    }
}

/// From starting a follower that was killed, until it has applied all that it had before.
async fn restart(cluster: &mut Processes) -> f64 {
    let (follower, router) = (cluster.follower(0).await, cluster.routers[0].clone());
    let applied = async || {
        let mut replicas = router.status().await.into_iter().flat_map(|shard| shard.replicas);
        replicas.find(|replica| replica.address == follower).map_or(0, |it| it.applied_index)
    };
    let before = applied().await;
    assert!(before > 0, "the follower has applied nothing");
    cluster.kill(&follower);
    let began = Instant::now();
    cluster.spawn(&follower);
    eventually("it has caught up", async || (applied().await >= before).then_some(())).await;
    began.elapsed().as_secs_f64()
}
