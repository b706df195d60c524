//! A market goes from 2 shards to 3 and back: how long its bidders pause, and what a stream earns.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::path::Path;
use std::time::{Duration, Instant};

use allot_net::ClusterFile;
use allot_protocol::{PARTITIONS, Partition};
use allot_testkit::measure::Workload;
use allot_testkit::{BidderBuilder, Processes, bidder, query};

pub async fn run(binary: &Path, folder: &Path) -> bool {
    let market = Workload::in_folder(binary, folder);
    let undisturbed = market.run("replay").await;

    let mut cluster = market.start(2).await;
    let mut replay = market.command(&cluster, "replay");
    let replay = std::thread::spawn(move || allot_testkit::run(&mut replay, b"").json());
    let time = there_and_back(&mut cluster).await;
    let replayed = replay.join().expect("the replay ends");
    let [usual, now] =
        [&undisturbed, &replayed].map(|it| [&it["revenue_micros"], &it["filled"], &it["partial"]]);
    println!(
        "beside a stream: {time:.1?}; its revenue, filled and partial: {now:?}; with no reshard: {usual:?}"
    );

    let [calm, moving] = longest_calls(&mut cluster).await;
    println!(
        "the longest call that needs every partition: {moving:.0?}; with no reshard: {calm:.0?}"
    );
    usual == now
}

/// The command goes to the router that serves the calls.
async fn there_and_back(cluster: &mut Processes) -> Duration {
    cluster.list_another_shard();
    let began = Instant::now();
    for shards in [3, 2] {
        let file = ClusterFile::new(cluster.replicas[..shards].to_vec());
        cluster.routers[0].reshard(&file).await.expect("the reshard ends");
    }
    cluster.kill_last_shard();
    cluster.list_shards(2);
    began.elapsed()
}

/// One call follows another, and each needs a bidder of every partition. So no bidder pauses for
/// longer than the longest of them takes.
async fn longest_calls(cluster: &mut Processes) -> [Duration; 2] {
    let mut ids = BTreeMap::new();
    for id in (0..).map(|number| format!("pause {number}")) {
        if ids.insert(Partition::of_bidder(&id), id).is_none() && ids.len() == PARTITIONS {
            break;
        }
    }
    let (router, done) = (cluster.routers[0].clone(), Cell::new(false));
    router.put(ids.values().map(|id| bidder(id, "1000000").bids(id, "0.01"))).await;
    let call = async || {
        let began = Instant::now();
        let answers = router.batch(ids.values().map(|id| query(id)).collect()).await;
        for (answer, id) in answers.into_iter().zip(ids.values()) {
            let answer = answer.expect("no query fails");
            assert_eq!(
                (allot_testkit::winners(&answer), answer.partial),
                (vec![(&**id, 10_000)], false)
            );
        }
        began.elapsed()
    };
    let mut longest = [Duration::ZERO; 2];
    for _ in 0..300 {
        longest[0] = longest[0].max(call().await);
    }
    let calls = async {
        while !done.get() {
            longest[1] = longest[1].max(call().await);
        }
    };
    let reshard = async {
        there_and_back(cluster).await;
        done.set(true);
    };
    tokio::join!(calls, reshard);
    longest
}
