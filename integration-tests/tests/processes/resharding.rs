//! `allot reshard` on real processes, and where their leaders go.

use std::process::Stdio;

use allot_testkit::{BidderBuilder, Processes, eventually, query};

use crate::{ALLOT, bidder};

const RESHARD: [&str; 4] = ["reshard", "--cluster", "cluster.toml", "--json"];

#[tokio::test]
async fn servers_may_restart_with_either_file_and_a_killed_command_is_completed_by_the_next() {
    let mut cluster = Processes::start(ALLOT, 2, 1).await;
    let (router, other) = (cluster.routers[0].clone(), cluster.routers[1].clone());
    router.put((0..40).map(|it| bidder(&it.to_string(), "1000").bids("a", "1"))).await;
    let has_all = async || {
        other.until_serving().await;
        let answer =
            other.allocate(allot_api::v1::AllocateRequest { slots: 100, ..query("a") }).await;
        assert_eq!((answer.placements.len(), answer.partial), (40, false));
    };
    let restart = |cluster: &mut Processes, address: &str| {
        cluster.kill(address);
        cluster.spawn(address);
    };

    cluster.list_another_shard();
    restart(&mut cluster, &other.address);
    has_all().await;
    cluster
        .allot(["status", "--endpoint", &other.address])
        .assert_fails(0, "lists 3 shards, and the cluster has 2");
    let mut command = cluster.command().args(RESHARD).stdout(Stdio::null()).spawn().unwrap();
    eventually("partitions move", async || {
        router.status().await.get(2).filter(|it| it.partitions > 0).map(drop)
    })
    .await;
    command.kill().and_then(|()| command.wait()).unwrap();
    has_all().await;
    assert_eq!(cluster.allot(RESHARD).json()["shards"], 3);
    assert_eq!(cluster.allot(["status", "--json"]).json()["shards"][2]["partitions"], 341);

    cluster.list_shards(2);
    for address in cluster.addresses() {
        restart(&mut cluster, &address);
    }
    has_all().await;
    router.until_serving().await;
    assert_eq!(cluster.allot(RESHARD).json()["partitions_moved"], 341);
    cluster.kill_last_shard();
    has_all().await;
    assert_eq!(other.report().await.unwrap().iter().map(|it| it.showings).sum::<u64>(), 4 * 40);
    assert_eq!(cluster.allot(RESHARD).json()["partitions_moved"], 0);
}

#[tokio::test]
async fn leaders_that_share_a_machine_are_spread_by_themselves() {
    let mut cluster = Processes::unstarted(ALLOT, 2, 3);
    // Until its peers say otherwise, each shard's leader is on a machine with the other's.
    cluster.shard_flags = vec!["--machine".into(), "crowded".into()];
    cluster.start_all().await;
    cluster.shard_flags = vec!["--machine".into(), "idle".into()];
    for shard in 0..2 {
        let follower = cluster.follower(shard).await;
        cluster.kill(&follower);
        cluster.spawn(&follower);
    }
    let is_spread = async || {
        let replicas = cluster.routers[0].status().await.into_iter().flat_map(|it| it.replicas);
        let leaders = replicas.filter(|it| it.role() == allot_api::v1::ReplicaRole::Leader);
        let mut machines: Vec<_> = leaders.map(|it| it.machine).collect();
        machines.sort();
        (machines == ["crowded", "idle"]).then_some(())
    };
    eventually("each machine has a leader", is_spread).await;
}

#[tokio::test]
async fn a_router_that_missed_a_removal_or_was_given_a_wrong_address_finds_the_right_shard() {
    let mut cluster = Processes::start(ALLOT, 2, 1).await;
    let (router, other) = (cluster.routers[0].clone(), cluster.routers[1].clone());
    router.put((0..40).map(|it| bidder(&it.to_string(), "100000").bids("a", "1"))).await;
    let all = || allot_api::v1::AllocateRequest { slots: 100, ..query("a") };

    cluster.signal(&other.address, "STOP");
    let waiting = tokio::spawn({
        let (other, request) = (other.clone(), all());
        async move { other.batch(vec![request; 20]).await }
    });
    cluster.list_shards(1);
    cluster.allot(RESHARD).ok();
    // It goes on running.
    cluster.replicas.pop();
    cluster.list_another_shard();
    tokio::task::yield_now().await;
    cluster.allot(RESHARD).ok();
    cluster.signal(&other.address, "CONT");
    for answer in waiting.await.unwrap().into_iter().flatten() {
        assert!(answer.partial || answer.placements.len() == 40, "{answer:?}");
    }

    let mistyped = [cluster.replicas.clone(), vec![vec![cluster.free_address()]]].concat();
    cluster.write("mistyped.toml", allot_net::ClusterFile::new(mistyped).to_toml());
    let wrong = ["reshard", "--cluster", "mistyped.toml", "--endpoint", &other.address];
    cluster.allot(wrong).assert_fails(3, "start its replicas");
    cluster.list_another_shard();
    cluster.allot(RESHARD).ok();
    other.until_serving().await;
    assert_eq!(other.allocate(all()).await.placements.len(), 40);
}
