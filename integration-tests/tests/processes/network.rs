//! Replicas that are far apart, and replicas whose addresses have all changed.

use std::time::Duration;

use allot_testkit::{BidderBuilder, Processes, run};

use crate::{ALLOT, bidder};

#[tokio::test]
async fn a_shard_with_round_trips_of_600_ms_elects_a_leader_and_serves() {
    let mut cluster = Processes::unstarted(ALLOT, 1, 3);
    cluster.routers.truncate(1);
    cluster.environment.push(("ALLOT_ROUND_TRIP_MS", "600".into()));
    let _proxies = cluster.spawn_far_replicas(Duration::from_millis(600));
    cluster.start_all().await;
    cluster.routers[0].put([bidder("a", "3").bids("a", "1")]).await;
    assert_eq!(cluster.routers[0].sell("a", 5).await, 3);
}

#[tokio::test]
async fn intact_folders_come_up_when_every_address_has_changed() {
    let mut cluster = Processes::start(ALLOT, 1, 3).await;
    let router = cluster.routers[0].clone();
    router.put([bidder("a", "10").bids("a", "1")]).await;
    assert_eq!(router.sell("a", 7).await, 7);
    cluster.kill_all();

    let old = cluster.replicas[0].clone();
    let new: Vec<_> = old.iter().map(|_| cluster.free_address()).collect();
    let (mut file, mut moved) =
        (format!("[[shard]]\nreplicas = {new:?}\n"), "[moved]\n".to_owned());
    for (old, new) in old.iter().zip(&new) {
        std::fs::rename(cluster.data_dir(old), cluster.data_dir(new)).unwrap();
        moved += &format!("{old:?} = {new:?}\n");
    }
    cluster.replicas[0].clone_from(&new);
    cluster.write("cluster.toml", &file);
    run(&mut cluster.server(&new[0]), b"").assert_fails(1, "[moved]");
    cluster.spawn(&router.address);
    cluster.until_status(3, "has no leader").await;
    file += &moved;
    cluster.write("cluster.toml", &file);
    new.iter().for_each(|address| cluster.spawn(address));
    cluster.until_status(0, "list it under [moved]").await;
    cluster.kill(&router.address);
    cluster.start_all().await;
    assert!(router.status().await[0].replicas.iter().map(|it| &it.address).eq(&new));

    cluster.kill(&new[0]);
    std::fs::remove_dir_all(cluster.data_dir(&new[0])).unwrap();
    cluster.spawn(&new[0]);
    cluster.until_it_logs(&new[0], "not a member yet").await;
    cluster.allot(["member", "replace", &new[0]]).ok();
    router.lead(&new[0]).await;
    assert_eq!(router.sell("a", 7).await, 3);
}
