//! A router serves the shards of one cluster, and no twin of them.

use allot_net::{ClusterFile, Dialer};
use allot_router::{GrpcNetwork, Network};
use allot_testkit::{BidderBuilder, Processes, eventually};

use crate::{ALLOT, bidder};

async fn identified() -> Processes {
    let cluster = Processes::start(ALLOT, 2, 1).await;
    let network = GrpcNetwork::new(Dialer::default());
    for replica in cluster.replicas.concat() {
        let stored = async || network.probe(&replica).await.ok()?.cluster;
        eventually("it knows its cluster", stored).await;
    }
    cluster
}

/// The router hears from the twin before it hears from any other shard.
async fn restart_with_an_empty_twin(cluster: &mut Processes, twin: &str) {
    cluster.kill_all();
    std::fs::remove_dir_all(cluster.data_dir(twin)).unwrap();
    let (router, other) = (cluster.routers[0].address.clone(), cluster.replicas[0][0].clone());
    [twin, &router].into_iter().for_each(|address| cluster.spawn(address));
    cluster.until_status(3, "shard 1 is empty").await;
    cluster.spawn(&other);
}

#[tokio::test]
async fn a_router_refuses_shards_of_two_clusters() {
    let (mut ours, theirs) = (identified().await, identified().await);
    let mixed = ClusterFile::new([ours.replicas[0].clone(), theirs.replicas[1].clone()]);
    ours.write("cluster.toml", mixed.to_toml());
    let router = ours.routers[0].address.clone();
    ours.kill(&router);
    ours.spawn(&router);
    ours.until_status(3, "belongs to another cluster").await;
    ours.until_it_logs(&router, "belongs to another cluster").await;
}

#[tokio::test]
async fn even_a_new_router_refuses_an_empty_twin_until_an_operator_accepts_it() {
    let mut cluster = identified().await;
    let [kept, lost] = [0, 1].map(|shard| cluster.id_on(shard, "on"));
    let (twin, router) = (cluster.replicas[1][0].clone(), cluster.routers[0].clone());
    router.put([&kept, &lost].map(|id| bidder(id, "3").bids(id, "1"))).await;
    restart_with_an_empty_twin(&mut cluster, &twin).await;
    cluster.until_status(3, "has founded shard 1 anew").await;

    cluster.allot(["member", "accept", &twin]).ok();
    cluster.start_all().await;
    cluster.kill_all();
    cluster.start_all().await;
    assert_eq!((router.sell(&kept, 5).await, router.sell(&lost, 5).await), (3, 0));
}

#[tokio::test]
async fn an_accepted_shard_that_must_wait_for_another_says_so_and_then_serves_by_itself() {
    let mut cluster = identified().await;
    let [other, twin] = [0, 1].map(|shard| cluster.replicas[shard][0].clone());
    restart_with_an_empty_twin(&mut cluster, &twin).await;
    cluster.until_status(3, "has founded shard 1 anew").await;
    cluster.kill(&other);

    cluster.allot(["member", "accept", &twin]).assert_fails(3, "replaces a lost shard");
    cluster.start_all().await;
    cluster.allot(["status"]).ok();
}

#[tokio::test]
async fn after_a_shard_is_lost_its_bidders_can_be_made_again_and_no_other_is_made_twice() {
    let mut cluster = identified().await;
    let [kept_wallet, lost_wallet] = [0, 1].map(|shard| cluster.id_on(shard, "wallet"));
    // Each is in the wallet on the other shard.
    let [lost, kept] = [0, 1].map(|shard| cluster.id_on(shard, "on"));
    let (twin, router) = (cluster.replicas[1][0].clone(), cluster.routers[0].clone());
    for (id, wallet) in [(&kept, &kept_wallet), (&lost, &lost_wallet)] {
        router.add_wallet(wallet, "2").await;
        router.put([bidder(id, "3").bids(id, "1").in_wallet(wallet)]).await;
    }
    restart_with_an_empty_twin(&mut cluster, &twin).await;
    cluster.until_status(3, "has founded shard 1 anew").await;

    cluster.allot(["member", "accept", &twin]).ok();
    cluster.start_all().await;
    router.put([&kept, &lost].map(|id| bidder(id, "3").bids(id, "1"))).await;
    assert_eq!((router.sell(&kept, 5).await, router.sell(&lost, 5).await), (2, 3));
}
