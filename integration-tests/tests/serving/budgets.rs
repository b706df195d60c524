use allot_api::v1::*;
use allot_testkit::{BidderBuilder, TestCluster, bidder, micros, query};
use futures::future::join_all;

#[tokio::test]
async fn a_cut_serves_what_remains_or_stops_at_once_and_a_raise_resumes_at_once() {
    let cluster = TestCluster::start(2).await;
    cluster.put([bidder("a", "100").bids("a", "1")]).await;
    assert_eq!(cluster.sell("a", 10).await, 10);
    cluster.put([bidder("a", "13.50")]).await;
    assert_eq!(cluster.routers[1].sell("a", 10).await, 3);
    assert_eq!(cluster.bidder("a").await.exclusion(), Exclusion::CannotCoverPrice);
    cluster.put([bidder("a", "5")]).await;
    assert_eq!(cluster.routers[1].sell("a", 10).await, 0);
    assert_eq!(cluster.bidder("a").await.exclusion(), Exclusion::DailyBudgetSpent);
    cluster.put([bidder("a", "15")]).await;
    assert_eq!(cluster.bidder("a").await.exclusion(), Exclusion::Unspecified);
    assert_eq!(cluster.routers[1].sell("a", 10).await, 2);
}

#[tokio::test]
async fn a_lifetime_budget_ends_across_days_and_counts_holds() {
    let cluster = TestCluster::start(1).await;
    let for_life = |update| BidderUpdate { lifetime_budget_micros: Some(micros("5")), ..update };
    let on_sight = bidder("b", "3").bids("b", "1").billed_on(Billing::Impression);
    cluster.put([bidder("a", "3").bids("a", "1"), on_sight].map(for_life)).await;
    cluster.set_time("2026-03-01T23:59:00Z").await;
    assert_eq!((cluster.sell("a", 9).await, cluster.sell("b", 9).await), (3, 3));
    cluster.advance(120).await;
    assert_eq!((cluster.sell("a", 9).await, cluster.sell("b", 9).await), (2, 2));
    cluster.advance(24 * 3600).await;
    assert_eq!(cluster.bidder("a").await.exclusion(), Exclusion::LifetimeBudgetSpent);
    assert_eq!(cluster.sell("a", 9).await, 0);
    cluster.put([BidderUpdate { remove_lifetime_budget: true, ..bidder("a", "3") }]).await;
    assert_eq!(cluster.sell("a", 9).await, 3);
}

#[tokio::test]
async fn deleting_and_recreating_a_bidder_refills_nothing_even_in_another_zone() {
    let cluster = TestCluster::start(2).await;
    cluster.put([bidder("a", "3").bids("a", "1")]).await;
    assert_eq!(cluster.sell("a", 2).await, 2);
    cluster.admin().delete_bidder(DeleteBidderRequest { id: "a".into() }).await.unwrap();
    assert_eq!(cluster.sell("a", 9).await, 0);
    // It is 2 March there already.
    cluster.put([bidder("a", "3").bids("a", "1").in_zone("Pacific/Kiritimati")]).await;
    assert_eq!(cluster.sell("a", 9).await, 1);
}

#[tokio::test]
async fn bidders_join_change_and_leave_while_traffic_flows() {
    let cluster = TestCluster::start(3).await;
    cluster.put([bidder("steady", "1000000").bids("a", "0.01")]).await;
    let done = std::cell::Cell::new(false);
    let caller = async |router: usize| {
        let mut paid = 0;
        while !done.get() {
            paid +=
                cluster.routers[router % 2].allocate(query("a")).await.placements[0].price_micros;
        }
        paid
    };
    let operator = async {
        for round in 0..30 {
            let id = format!("guest {}", round % 4);
            cluster.put([bidder(&id, "20").bids("a", "1")]).await;
            cluster.put([bidder(&id, "20").bids("a", "2")]).await;
            cluster.admin().delete_bidder(DeleteBidderRequest { id }).await.unwrap();
        }
        done.set(true);
    };
    let (paid, ()) = tokio::join!(join_all((0..8).map(caller)), operator);
    let rows = cluster.report().await.unwrap();
    assert_eq!(rows.iter().map(|row| row.billed_micros).sum::<i64>(), paid.iter().sum::<i64>());
    assert!(
        rows.len() > 1 && rows.iter().all(|row| row.billed_micros <= row.budget_micros),
        "{rows:?}"
    );
}
