use allot_api::v1::{BidderUpdate, Exclusion, Pacing};
use allot_testkit::{BidderBuilder, TestCluster, bidder, time};

use crate::{MIDNIGHT, explain};

/// One placement for each interval of a day.
fn paced() -> BidderUpdate {
    BidderUpdate { pacing: Pacing::Even.into(), ..bidder("a", "480").bids("q", "1") }
}

#[tokio::test]
async fn money_is_released_by_the_interval_and_what_is_not_spent_carries_on() {
    let cluster = TestCluster::start(1).await;
    cluster.set_time(MIDNIGHT).await;
    cluster.put([paced()]).await;
    assert_eq!(cluster.sell("q", 500).await, 1);
    assert_eq!(cluster.bidder("a").await.exclusion(), Exclusion::AheadOfPace);
    assert_eq!(explain(&cluster, "q").await[0].exclusion(), Exclusion::AheadOfPace);
    cluster.set_time("2026-03-02T11:59:59Z").await;
    assert_eq!(cluster.sell("q", 500).await, 239);
    cluster.set_time("2026-03-02T23:57:00Z").await;
    assert_eq!(cluster.sell("q", 500).await, 240);
    assert_eq!(cluster.bidder("a").await.exclusion(), Exclusion::DailyBudgetSpent);
}

#[tokio::test]
async fn racing_routers_cannot_outrun_the_pace() {
    let cluster = TestCluster::start(1).await;
    cluster.put([paced()]).await;
    let (first, second) = tokio::join!(cluster.sell("q", 200), cluster.routers[1].sell("q", 200));
    assert_eq!(first + second, 241);
}

#[tokio::test]
async fn the_pace_follows_the_bidders_own_zone_and_end_until_it_is_lifted() {
    let cluster = TestCluster::start(1).await;
    // It is 09:00 there, and the bidder ends at 18:00.
    let end_time = Some(time("2026-03-01T21:00:00Z"));
    cluster.put([BidderUpdate { end_time, ..paced().in_zone("America/Sao_Paulo") }]).await;
    assert_eq!(cluster.sell("q", 500).await, 241);
    cluster.put([bidder("a", "480")]).await;
    assert_eq!(cluster.sell("q", 500).await, 0);
    cluster.put([BidderUpdate { pacing: Pacing::Asap.into(), ..bidder("a", "480") }]).await;
    assert_eq!(cluster.sell("q", 500).await, 239);
}
