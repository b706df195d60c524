//! Smooth pacing, for a bidder that could spend all that it is let.

use allot_api::v1::*;
use allot_testkit::{BidderBuilder, TestCluster, bidder};

use crate::MIDNIGHT;

fn smooth() -> BidderUpdate {
    BidderUpdate { pacing: Pacing::Smooth.into(), ..bidder("a", "200").bids("q", "1") }
}

/// What it has spent by each of some hours of a Monday.
async fn spent_by<const N: usize>(
    update: BidderUpdate,
    profile: &[u64],
    hours: [i64; N],
) -> [usize; N] {
    let cluster = TestCluster::start(1).await;
    cluster.set_time(MIDNIGHT).await;
    cluster.admin().set_profile(SetProfileRequest { traffic: profile.into() }).await.unwrap();
    cluster.put([update]).await;
    let (mut spent, mut by_hour) = (0, Vec::new());
    for _ in 0..=2 * hours[N - 1] {
        spent += cluster.sell("q", 30).await;
        by_hour.push(spent);
        cluster.advance(1800).await;
    }
    hours.map(|hour| by_hour[2 * hour as usize])
}

#[tokio::test]
async fn money_follows_the_weekdays_traffic_and_runs_a_twentieth_ahead() {
    assert_eq!(
        spent_by(smooth(), &[], [0, 6, 12]).await.map(|it| it.next_multiple_of(2)),
        [10, 60, 110]
    );
    let week = [[1, 3].as_slice(), &[5, 1].repeat(6)].concat();
    assert_eq!(
        spent_by(smooth(), &week, [12, 16]).await.map(|it| it.next_multiple_of(2)),
        [60, 110]
    );
}

#[tokio::test]
async fn a_schedule_and_the_end_of_a_lifetime_budget_are_spread_too() {
    let scheduled = BidderUpdate { schedule: Some("mon 08:00-18:00".into()), ..smooth() };
    assert_eq!(
        spent_by(scheduled, &[], [7, 8, 13, 18]).await.map(|it| it.next_multiple_of(2)),
        [0, 10, 110, 200]
    );
    let nearly_over = BidderUpdate { lifetime_budget_micros: Some(12_000_000), ..smooth() };
    assert_eq!(spent_by(nearly_over, &[], [3, 13, 23]).await, [2, 7, 12]);
}

#[tokio::test]
async fn a_bidder_that_is_resumed_in_the_evening_spreads_what_is_left() {
    let cluster = TestCluster::start(1).await;
    cluster.put([BidderUpdate { paused: Some(true), ..smooth() }]).await;
    cluster.set_time("2026-03-02T18:00:00Z").await;
    cluster.put([BidderUpdate { paused: Some(false), ..smooth() }]).await;
    assert_eq!(cluster.sell("q", 200).await, 10);
    assert_eq!(cluster.bidder("a").await.exclusion(), Exclusion::AheadOfPace);
    let cluster = cluster.restored(2).await;
    cluster.advance(540).await;
    assert_eq!(cluster.sell("q", 200).await, 5);
}

#[tokio::test]
async fn a_click_above_the_lead_still_lets_each_intervals_share_be_held() {
    let cluster = TestCluster::start(1).await;
    cluster.set_time(MIDNIGHT).await;
    let rare = Bid { click_rate_ppm: 1000, ..allot_testkit::bid("q", "1") };
    cluster
        .put([BidderUpdate {
            pacing: Pacing::Smooth.into(),
            ..bidder("a", "4.8").billed_on(Billing::Click).with(rare)
        }])
        .await;
    assert_eq!(cluster.sell("q", 100).await, 10);
}

#[tokio::test]
async fn a_high_bid_on_a_rare_keyword_does_not_let_cheap_ones_run_ahead() {
    let cluster = TestCluster::start(1).await;
    cluster.set_time(MIDNIGHT).await;
    cluster.put([smooth().bids("rare", "90")]).await;
    assert_eq!(cluster.sell("q", 200).await, 10);
    assert_eq!(cluster.sell("rare", 5).await, 0);
    cluster.advance(2 * 3600).await;
    assert_eq!(cluster.sell("rare", 5).await, 1);
    assert_eq!(cluster.sell("q", 200).await, 0);
}
