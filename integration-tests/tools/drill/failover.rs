//! How long after its leader is killed a shard charges again, with default settings.

use std::path::Path;
use std::time::{Duration, Instant};

use allot_testkit::{BidderBuilder, Processes, bidder, query};

const KILLS: usize = 10;
const TARGET: Duration = Duration::from_secs(1);

pub async fn run(binary: &Path) -> bool {
    let mut cluster = Processes::start(binary, 2, 3).await;
    let router = cluster.routers[0].clone();
    router.put([bidder(&cluster.id_on(0, "a"), "1000000").bids("a", "0.01")]).await;
    let mut times = Vec::new();
    for _ in 0..KILLS {
        let leader = cluster.leader(0).await;
        let killed = Instant::now();
        cluster.kill(&leader);
        while !router
            .try_allocate(query("a"))
            .await
            .is_ok_and(|answer| !answer.placements.is_empty())
        {
            assert!(killed.elapsed() < 60 * TARGET, "the shard never charged again");
        }
        times.push(killed.elapsed());
        cluster.start_all().await;
    }
    times.sort();
    let median = (times[KILLS / 2 - 1] + times[KILLS / 2]) / 2;
    println!(
        "from kill to charge: median {median:.0?}, from {:.0?} to {:.0?}",
        times[0],
        times[KILLS - 1]
    );
    median <= TARGET
}
