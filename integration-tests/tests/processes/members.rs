use allot_api::v1::{ReplicaRole, ShardStatus};
use allot_testkit::{BidderBuilder, Processes, eventually, run};

use crate::{ALLOT, audited_load, bidder};

/// Starts a replica that the cluster file does not list.
async fn newcomer(cluster: &mut Processes) -> String {
    let address = cluster.free_address();
    cluster.replicas[0].push(address.clone());
    cluster.spawn(&address);
    eventually("it waits", async || {
        cluster.log(&address).contains("not a member yet").then_some(())
    })
    .await;
    address
}

#[tokio::test(flavor = "multi_thread")]
async fn replicas_are_added_replaced_removed_and_made_leader_under_load() {
    let mut cluster = Processes::start(ALLOT, 1, 3).await;
    let load = audited_load(&cluster).await;
    let added = newcomer(&mut cluster).await;
    cluster.allot(["member", "add", &added]).ok();
    cluster.allot(["member", "add", &added]).ok();

    let (leader, successor) = (cluster.leader(0).await, newcomer(&mut cluster).await);
    cluster.allot(["member", "replace", &leader, &successor]).ok();
    cluster.kill(&leader);
    let status = cluster.allot(["member", "lead", &successor, "--json"]).json();
    assert_eq!(status["shards"][0]["leader"], successor);

    cluster.allot(["member", "remove", &added]).ok();
    cluster.kill(&added);
    cluster.allot(["member", "remove", &added]).assert_fails(2, "is not a member");
    load.flow(200).await.unwrap();
    assert_eq!(cluster.routers[1].until_whole().await[0].replicas.len(), 3);
    load.audit().await.unwrap();
}

#[tokio::test]
async fn a_wiped_replica_has_no_vote_until_it_is_replaced_and_then_has_all_the_spend() {
    let mut cluster = Processes::start(ALLOT, 1, 3).await;
    let router = cluster.routers[0].clone();
    router.put([bidder("a", "10").bids("a", "1")]).await;
    assert_eq!(router.sell("a", 7).await, 7);
    let wiped = cluster.leader(0).await;
    cluster.kill(&wiped);
    std::fs::remove_dir_all(cluster.data_dir(&wiped)).unwrap();
    cluster.spawn(&wiped);
    let waits =
        |shard: &ShardStatus| shard.replicas.iter().any(|it| it.role() == ReplicaRole::Waiting);
    router.until("it waits to be added", |shard| shard.serving && waits(shard)).await;

    let other = cluster.replicas[0].iter().find(|it| **it != wiped).unwrap().clone();
    cluster.allot(["member", "remove", &other]).assert_fails(1, "no majority");
    cluster.allot(["member", "lead", &wiped]).assert_fails(1, "cannot lead");
    cluster.allot(["member", "add", &wiped]).assert_fails(1, "allot member replace");
    cluster.allot(["member", "replace", &wiped, &other]).assert_fails(1, "is a member already");
    cluster.allot(["member", "accept", &wiped]).assert_fails(1, "is not lost");
    cluster.until_status(0, "it has lost its folder").await;
    cluster.allot(["member", "replace", &wiped]).ok();
    router.lead(&wiped).await;
    cluster.kill(&other);
    assert_eq!(router.sell("a", 7).await, 3);
}

async fn until_it_awaits(cluster: &Processes, replica: &str, awaited: &str) {
    let line = format!("awaited=[{awaited:?}]");
    eventually("it waits", async || cluster.log(replica).contains(&line).then_some(())).await;
}

#[tokio::test]
async fn empty_folders_found_nothing_while_one_founder_is_away() {
    let mut cluster = Processes::unstarted(ALLOT, 1, 3);
    let ([a, b, c], router) =
        ([0, 1, 2].map(|at| cluster.replicas[0][at].clone()), cluster.routers[0].clone());
    [&a, &b].into_iter().for_each(|address| cluster.spawn(address));
    until_it_awaits(&cluster, &a, &c).await;
    cluster.start_all().await;
    router.put([bidder("a", "3").bids("a", "1")]).await;
    assert_eq!(router.sell("a", 3).await, 3);

    cluster.kill_all();
    for wiped in [&b, &c] {
        std::fs::remove_dir_all(cluster.data_dir(wiped)).unwrap();
        cluster.spawn(wiped);
    }
    cluster.spawn(&router.address);
    until_it_awaits(&cluster, &c, &a).await;
    cluster.allot(["status"]).assert_fails(3, "");
    cluster.spawn(&a);
    for wiped in [&b, &c] {
        let gave_up = async || cluster.log(wiped).contains("not a member yet").then_some(());
        eventually("it learns that it has lost its folder", gave_up).await;
    }
    cluster.until_status(3, "2 of its 3 replicas have lost their folders").await;

    cluster.kill(&a);
    std::fs::remove_dir_all(cluster.data_dir(&a)).unwrap();
    cluster.spawn(&a);
    cluster.until_status(3, "none of its replicas is a member").await;
    assert_eq!(router.status().await[0].version, 0, "no replica knows the data's version");
}

#[tokio::test]
async fn a_founder_that_waits_for_a_wrong_address_says_what_to_do_once_the_file_is_corrected() {
    let mut cluster = Processes::unstarted(ALLOT, 1, 2);
    let [founder, wrong] = [0, 1].map(|at| cluster.replicas[0][at].clone());
    cluster.spawn(&founder);
    until_it_awaits(&cluster, &founder, &wrong).await;
    cluster.kill(&founder);
    cluster.write("cluster.toml", format!("[[shard]]\nreplicas = [{founder:?}]"));
    run(&mut cluster.server(&founder), b"").assert_fails(1, "or delete it");
}
