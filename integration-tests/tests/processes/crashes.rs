use allot_api::v1::*;
use allot_testkit::{BidderBuilder, Processes, eventually, micros};
use futures::future::join_all;

use crate::{ALLOT, audited_load, bidder};

#[tokio::test]
async fn sixty_four_callers_on_two_routers_buy_exactly_the_ten_ads_there_is_budget_for() {
    let cluster = Processes::start(ALLOT, 2, 3).await;
    for race in 0..10 {
        let name = format!("race {race}");
        cluster.routers[0].put([bidder(&name, "21.30").bids(&name, "2.13")]).await;
        let shown = join_all((0..64).map(|caller| cluster.routers[caller % 2].show(&name))).await;
        assert_eq!(shown.iter().flatten().count(), 10);
        assert_eq!(cluster.routers[1].bidder(&name).await.spent_today_micros, micros("21.30"));
    }
}

#[tokio::test]
async fn killing_leaders_under_load_loses_no_acknowledged_charge() {
    let mut cluster = Processes::start(ALLOT, 2, 3).await;
    let load = audited_load(&cluster).await;
    for shard in [0, 1, 0] {
        let leader = cluster.leader(shard).await;
        cluster.kill(&leader);
        assert_ne!(cluster.leader(shard).await, leader);
        load.flow(200).await.unwrap();
        cluster.start_all().await;
    }
    load.audit().await.unwrap();
}

#[tokio::test]
async fn after_killing_everything_each_bidders_spend_is_what_it_was() {
    let mut cluster = Processes::start(ALLOT, 2, 3).await;
    let router = cluster.routers[0].clone();
    router
        .put((1..=40).map(|it| bidder(&it.to_string(), "1000").bids("a", &format!("1.{it:02}"))))
        .await;
    // The first kill finds everything in the log, and the second some of it in a checkpoint.
    for from_checkpoint in [false, true] {
        assert_eq!(router.sell("a", 2000).await, 2000);
        if from_checkpoint {
            let status = router.status().await;
            let saved = |shard: &ShardStatus| {
                let applied =
                    status[shard.shard as usize].replicas.iter().map(|it| it.applied_index).max();
                shard.replicas.iter().all(|replica| Some(replica.checkpoint_index) >= applied)
            };
            router.until("a checkpoint has it", saved).await;
            assert_eq!(router.sell("a", 500).await, 500);
        }
        let before = cluster.allot(["bidder", "list", "--json"]).json();
        cluster.kill_all();
        cluster.start_all().await;
        assert_eq!(cluster.allot(["bidder", "list", "--json"]).json(), before);
    }
    assert_eq!(router.report().await.unwrap().iter().map(|row| row.showings).sum::<u64>(), 4500);
}

#[tokio::test]
async fn a_click_through_two_routers_at_once_and_again_after_a_failover_bills_once() {
    let mut cluster = Processes::start(ALLOT, 1, 3).await;
    let router = cluster.routers[0].clone();
    router.put([bidder("a", "100").bids("a", "2").billed_on(Billing::Click)]).await;
    let shown = router.show("a").await.unwrap();
    let mut outcomes = join_all(cluster.routers.iter().map(|router| router.click(&shown))).await;
    outcomes.sort();
    assert_eq!(outcomes, [(EventOutcome::Billed, micros("2")), (EventOutcome::Duplicate, 0)]);

    let leader = cluster.leader(0).await;
    cluster.kill(&leader);
    let answered =
        async || Some(router.click(&shown).await).filter(|it| it.0 != EventOutcome::Retry);
    assert_eq!(eventually("the click is answered", answered).await, (EventOutcome::Duplicate, 0));
    assert_eq!(router.bidder("a").await.spent_today_micros, micros("2"));
}

#[tokio::test]
async fn a_replica_that_falls_behind_the_log_catches_up_from_a_snapshot_and_can_lead() {
    let mut cluster = Processes::unstarted(ALLOT, 1, 3);
    cluster.shard_flags = ["--log-kib", "8"].map(String::from).into();
    cluster.start_all().await;
    let laggard = cluster.follower(0).await;
    cluster.kill(&laggard);
    let load = audited_load(&cluster).await;
    load.flow(600).await.unwrap();
    cluster.start_all().await;
    let caught_up =
        |shard: &ShardStatus| shard.replicas.iter().any(|it| it.snapshots_installed > 0);
    cluster.routers[0].until("a snapshot is installed", caught_up).await;
    cluster.routers[0].lead(&laggard).await;
    load.flow(200).await.unwrap();
    cluster.kill(&laggard);
    cluster.start_all().await;
    load.audit().await.unwrap();
}
