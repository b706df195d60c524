//! A replica that has lost its folder gets a large snapshot while its shard is under load.

use std::cell::Cell;
use std::path::Path;
use std::time::Instant;

use allot_api::v1::{ChangeMembersRequest, ReplicaRole};
use allot_testkit::{BidderBuilder, Processes, bidder};

use crate::pressure::{adds_up, open_market, press};

const LEAST_BYTES: u64 = 50_000_000;

pub async fn run(binary: &Path) -> bool {
    let mut cluster = Processes::start(binary, 1, 3).await;
    let (routers, router) = (cluster.routers.clone(), cluster.routers[0].clone());
    open_market(&router).await;
    for number in 0..300 {
        let keyword =
            |at| format!("{:x<100}", format!("bulk {number} {at} {}", fastrand::u128(..)));
        let bulk = (0..2000)
            .fold(bidder(&format!("bulk {number}"), "1"), |it, at| it.bids(&keyword(at), "1"));
        router.put([bulk]).await;
    }
    let (wiped, term) = (cluster.follower(0).await, router.until_whole().await[0].term);
    cluster.kill(&wiped);
    std::fs::remove_dir_all(cluster.data_dir(&wiped)).expect("the folder is removed");
    cluster.spawn(&wiped);
    router
        .until("it waits", |shard| {
            shard.replicas.iter().any(|it| it.role() == ReplicaRole::Waiting)
        })
        .await;

    let done = Cell::new(false);
    let replace = async {
        let began = Instant::now();
        let request = ChangeMembersRequest {
            add: wiped.clone(),
            remove: wiped.clone(),
            ..Default::default()
        };
        router.admin().change_members(request).await.expect("the replica is replaced");
        done.set(true);
        began.elapsed()
    };
    let (totals, time) = tokio::join!(press(&routers, || done.get()), replace);

    let log = cluster.log(&cluster.leader(0).await);
    let sizes = log.lines().filter(|line| line.contains("sent a snapshot"));
    let sizes: Vec<u64> =
        sizes.filter_map(|line| line.rsplit_once("bytes=")?.1.parse().ok()).collect();
    let elections = router.until_whole().await[0].term - term;
    println!(
        "snapshots of {sizes:?} bytes; the replica had its vote after {time:.1?}; {elections} elections"
    );
    router.lead(&wiped).await;
    adds_up(&router, &totals).await && sizes.iter().any(|bytes| *bytes > LEAST_BYTES)
}
