//! Clocks that ran years ahead, and the repair of the time that they left in the log.

use allot_api::v1::*;
use allot_testkit::{BidderBuilder, TestCluster, bidder, micros, time};
use futures::TryStreamExt;

use crate::billing::per_click;

const HOUR: i64 = 3600;

async fn repair(cluster: &TestCluster) -> Vec<i64> {
    cluster.admin().repair_clock(RepairClockRequest {}).await.unwrap().into_inner().rewound_seconds
}

async fn restored(cluster: &TestCluster, shards: usize) -> TestCluster {
    let chunks = cluster.admin().backup(BackupRequest {}).await.unwrap().into_inner();
    let chunks = chunks.map_ok(|it| RestoreRequest { chunk: it.chunk });
    let chunks: Vec<_> = chunks.try_collect().await.unwrap();
    let new = TestCluster::start(shards).await;
    new.admin().restore(tokio_stream::iter(chunks)).await.unwrap();
    new
}

#[tokio::test]
async fn a_repair_refills_no_budget_revives_no_token_and_lets_days_end_again() {
    let cluster = TestCluster::with_replicas(2, 3).await;
    let ending = BidderUpdate { end_time: Some(time("2027-01-01T00:00:00Z")), ..bidder("e", "9") };
    cluster
        .put([per_click("click", "100"), bidder("f", "10").bids("f", "1"), ending.bids("e", "1")])
        .await;
    assert_eq!(cluster.sell("f", 1).await, 1);
    cluster.advance(24 * HOUR).await;
    let (now, early) = (cluster.clocks[0].now(), cluster.show("a").await.unwrap());
    assert_eq!(cluster.click(&early).await.0, EventOutcome::Billed);
    assert_eq!(cluster.sell("f", 4).await, 4);

    cluster.set_time("2031-01-01T12:00:00Z").await;
    let [clicked, unclicked, never] = [(); 3].map(|()| cluster.show("a"));
    let [clicked, unclicked, never] =
        [clicked.await, unclicked.await, never.await].map(Option::unwrap);
    assert_eq!(cluster.click(&clicked).await.0, EventOutcome::Billed);
    assert_eq!((cluster.sell("f", 3).await, cluster.sell("e", 1).await), (3, 0));
    assert_eq!(repair(&cluster).await, [0, 0], "the clocks are still wrong");

    cluster.set_seconds(now).await;
    assert!(cluster.status().await[1].warnings[0].contains("allot clock repair"));
    let from_before = restored(&cluster, 3).await;
    assert!(from_before.status().await[2].warnings[0].contains("allot clock repair"));
    from_before.set_seconds(now).await;
    repair(&from_before).await;
    assert_eq!(repair(&cluster).await, [time("2031-01-01T12:00:00Z") - now; 2]);
    let from_after = restored(&cluster, 1).await;
    from_after.set_seconds(now).await;

    for cluster in [&cluster, &from_before, &from_after] {
        assert!(cluster.status().await.iter().all(|it| it.time == now && it.warnings.is_empty()));
        assert_eq!((cluster.sell("f", 9).await, cluster.sell("e", 1).await), (3, 1));
        let outcomes = [&early, &clicked, &unclicked].map(async |it| cluster.click(it).await.0);
        use EventOutcome::*;
        assert_eq!(futures::future::join_all(outcomes).await, [Expired, Duplicate, Billed]);
        let click = cluster.bidder("click").await;
        assert_eq!((click.spent_today_micros, click.held_micros), (micros("6"), micros("0.20")));

        cluster.advance(49 * HOUR).await;
        assert_eq!(cluster.click(&never).await.0, Expired);
        assert_eq!(
            (cluster.bidder("click").await.held_micros, cluster.sell("f", 11).await),
            (0, 10)
        );
        let rows = cluster.report().await.unwrap().into_iter().filter(|row| row.bidder_id == "f");
        let showings: Vec<_> = rows.map(|row| row.showings).collect();
        assert_eq!(showings, [1, 10, 10]);
    }
}

#[tokio::test]
async fn a_day_that_began_early_does_not_begin_again_after_a_repair() {
    let cluster = TestCluster::start(1).await;
    cluster.put([bidder("f", "3").bids("f", "1")]).await;
    cluster.set_time("2027-01-02T00:15:00Z").await;
    assert_eq!(cluster.sell("f", 5).await, 3);
    cluster.set_time("2027-01-01T23:55:00Z").await;
    assert_eq!(repair(&cluster).await, [20 * 60]);
    cluster.advance(HOUR).await;
    assert_eq!(cluster.sell("f", 5).await, 0);
    cluster.advance(24 * HOUR).await;
    assert_eq!(cluster.sell("f", 5).await, 3);
}

#[tokio::test]
async fn days_that_pass_on_wrong_clocks_erase_no_spend() {
    let cluster = TestCluster::start(1).await;
    cluster.put([bidder("f", "3").bids("f", "1")]).await;
    assert_eq!(cluster.sell("f", 2).await, 2);
    let now = cluster.clocks[0].now();
    cluster.set_time("2031-01-01T12:00:00Z").await;
    cluster.advance(24 * HOUR).await;
    cluster.set_seconds(now).await;
    repair(&cluster).await;
    assert_eq!(cluster.sell("f", 5).await, 1);
}

#[tokio::test]
async fn a_repair_is_refused_while_the_clocks_disagree() {
    let cluster = TestCluster::with_replicas(1, 3).await;
    cluster.clocks[0].set(0);
    let refusal = cluster.admin().repair_clock(RepairClockRequest {}).await.unwrap_err();
    assert!(refusal.message().contains("disagree"), "{refusal}");
}

#[tokio::test]
async fn a_repair_gives_a_refund_the_same_date_in_its_bidders_list_as_in_the_statement() {
    for wrong in ["2026-03-02T12:00:00Z", "2031-01-01T12:00:00Z"] {
        let cluster = TestCluster::start(1).await;
        cluster.add_wallet("w", "10").await;
        cluster.put([bidder("f", "3").bids("f", "1").in_wallet("w")]).await;
        cluster.sell("f", 1).await;
        cluster.set_time(wrong).await;
        let refund = RefundRequest {
            bidder_id: "f".into(),
            amount_micros: 1,
            key: "k".into(),
            ..Default::default()
        };
        cluster.admin().refund(refund).await.unwrap();
        cluster.set_time(TestCluster::START).await;
        repair(&cluster).await;

        for cluster in [&cluster, &restored(&cluster, 1).await] {
            let list = ListRefundsRequest { bidder_id: "f".into(), ..Default::default() };
            let refund =
                cluster.admin().list_refunds(list).await.unwrap().into_inner().refunds.remove(0);
            let line = cluster.statement("w", "", "").await.unwrap().lines.pop().unwrap();
            let right = ("2026-03-01".to_owned(), time(TestCluster::START));
            assert_eq!([(refund.day, refund.time), (line.day, line.time)], [right.clone(), right]);
        }
    }
}
