use std::time::Duration;

use allot_api::Client;
use allot_api::v1::*;
use allot_testkit::{BidderBuilder, Processes, micros, query, winners};

use crate::{ALLOT, bidder};

fn client_of(cluster: &Processes) -> Client {
    let routers = cluster.routers.iter().map(|router| &router.address);
    Client::new(routers).unwrap().with_deadline(Duration::from_secs(20))
}

#[tokio::test]
async fn with_either_shard_down_the_other_gives_partial_answers_even_through_a_new_router() {
    let mut cluster = Processes::start(ALLOT, 2, 1).await;
    let ids = [0, 1].map(|shard| cluster.id_on(shard, "on"));
    cluster.routers[0].put(ids.iter().map(|id| bidder(id, "1000").bids("a", "1"))).await;
    cluster.allot(["config", "set", "pricing", "next-bid"]).ok();
    cluster.allot(["config", "set", "reserve", "0.25"]).ok();
    for down in [0, 1] {
        let (replica, new_router) =
            (cluster.replicas[down][0].clone(), cluster.routers[1].address.clone());
        cluster.kill(&replica);
        cluster.kill(&new_router);
        cluster.spawn(&new_router);
        let is_right = |answer: AllocateResponse| {
            assert_eq!(
                (winners(&answer), answer.partial),
                (vec![(ids[1 - down].as_str(), micros("0.25"))], true)
            );
        };
        for router in &cluster.routers {
            router
                .until("one shard serves", |shard| shard.serving != (shard.shard == down as u32))
                .await;
            is_right(router.allocate(query("a")).await);
        }
        let client = client_of(&cluster);
        for _ in 0..20 {
            is_right(client.allocate(query("a")).await.unwrap());
        }

        let with_ids =
            (0..20).map(|id| AllocateRequest { request_id: format!("{down} {id}"), ..query("a") });
        let results = cluster.routers[1].batch(with_ids.collect()).await;
        let (answers, failures): (Vec<_>, Vec<_>) = results.into_iter().partition(Result::is_ok);
        assert!(!answers.is_empty() && !failures.is_empty());
        answers.into_iter().flatten().for_each(is_right);
        assert!(
            failures
                .into_iter()
                .all(|it| it.unwrap_err().reason() == FailureReason::RequestIdUnavailable)
        );

        cluster.allot(["status"]).assert_fails(3, &format!("shard {down} has no leader"));
        cluster.start_all().await;
        assert!(!cluster.routers[1].allocate(query("a")).await.partial);
    }
}

#[tokio::test]
async fn a_rolling_restart_fails_no_call_of_the_rust_client() {
    let mut cluster = Processes::start(ALLOT, 2, 3).await;
    let bidders =
        [0, 1].map(|shard| bidder(&cluster.id_on(shard, "on"), "1000000").bids("a", "0.01"));
    cluster.routers[0].put(bidders).await;
    let routers = cluster.routers.clone();
    let roll = async {
        for address in cluster.addresses() {
            cluster.signal(&address, "TERM");
            assert!(cluster.exit_of(&address).await.success());
            cluster.start_all().await;
        }
    };
    crate::without_a_failed_call(routers, 8, roll).await;
}

#[tokio::test]
async fn a_leader_that_is_told_to_stop_has_a_successor_before_it_ends() {
    let mut cluster = Processes::start(ALLOT, 1, 3).await;
    let leader = cluster.leader(0).await;
    cluster.signal(&leader, "TERM");
    assert!(cluster.exit_of(&leader).await.success());
    let log = cluster.log(&leader);
    let last_leader = log.lines().rfind(|line| line.contains("the shard has a leader")).unwrap();
    assert!(!last_leader.contains(&format!("leader=\"{leader}\"")), "{log}");
}

#[tokio::test]
async fn a_router_with_the_wrong_cluster_file_says_so_and_changes_nothing() {
    let mut cluster = Processes::start(ALLOT, 2, 1).await;
    let swapped = allot_net::ClusterFile::new(cluster.replicas.iter().rev().cloned());
    cluster.write("cluster.toml", swapped.to_toml());
    let router = cluster.routers[0].clone();
    cluster.kill(&router.address);
    cluster.spawn(&router.address);
    router
        .until("it complains", |shard| shard.trouble.contains("but the cluster file has it in"))
        .await;
    assert_eq!(
        router.try_allocate(query("a")).await.unwrap_err().reason(),
        FailureReason::Unavailable
    );
}
