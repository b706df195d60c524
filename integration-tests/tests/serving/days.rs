use allot_api::v1::*;
use allot_testkit::{BidderBuilder, TestCluster, bidder, micros, time};

use crate::billing::per_click;

const HOUR: i64 = 3600;

fn one_ad_a_day(zone: &str) -> BidderUpdate {
    bidder("a", "1").bids("a", "1").in_zone(zone)
}

/// Spends today's budget, then looks each hour for the times at which there is a new one.
async fn resets(cluster: &TestCluster, hours: i64) -> Vec<i64> {
    cluster.sell("a", 2).await;
    let mut times = Vec::new();
    for _ in 0..hours {
        cluster.advance(HOUR - 1).await;
        assert_eq!(cluster.sell("a", 2).await, 0, "a second before the hour");
        cluster.advance(1).await;
        times.extend(vec![cluster.clocks[0].now(); cluster.sell("a", 2).await]);
    }
    times
}

async fn resets_in(zone: &str, from: &str, hours: i64) -> Vec<i64> {
    let cluster = TestCluster::start(1).await;
    cluster.set_time(from).await;
    cluster.put([one_ad_a_day(zone)]).await;
    resets(&cluster, hours).await
}

#[tokio::test]
async fn a_sao_paulo_budget_resets_at_three_utc() {
    assert_eq!(
        resets_in("America/Sao_Paulo", "2026-03-01T22:00:00Z", 8).await,
        [time("2026-03-02T03:00:00Z")]
    );
}

#[tokio::test]
async fn new_yorks_short_and_long_days_reset_once_each() {
    let spring = ["2026-03-08T05:00:00Z", "2026-03-09T04:00:00Z"].map(time);
    assert_eq!(resets_in("America/New_York", "2026-03-08T03:00:00Z", 28).await, spring);
    let autumn = ["2026-11-01T04:00:00Z", "2026-11-02T05:00:00Z"].map(time);
    assert_eq!(resets_in("America/New_York", "2026-11-01T03:00:00Z", 28).await, autumn);
}

#[tokio::test]
async fn a_day_whose_midnight_is_skipped_or_repeated_resets_once() {
    let skipped = ["2026-03-29T01:00:00Z", "2026-03-30T00:00:00Z"].map(time);
    assert_eq!(resets_in("Atlantic/Azores", "2026-03-28T22:00:00Z", 29).await, skipped);
    let repeated = ["2026-10-25T00:00:00Z", "2026-10-26T01:00:00Z"].map(time);
    assert_eq!(resets_in("Atlantic/Azores", "2026-10-24T22:00:00Z", 29).await, repeated);
}

#[tokio::test]
async fn a_change_of_zone_waits_for_midnight_and_shortens_no_day() {
    for (from, to, expected) in [
        ("UTC", "Asia/Tokyo", ["2026-03-02T00:00:00Z", "2026-03-03T15:00:00Z"]),
        ("UTC", "America/Sao_Paulo", ["2026-03-02T00:00:00Z", "2026-03-03T03:00:00Z"]),
        ("Europe/Paris", "Europe/Berlin", ["2026-03-01T23:00:00Z", "2026-03-02T23:00:00Z"]),
    ] {
        let cluster = TestCluster::start(1).await;
        cluster.put([one_ad_a_day(from)]).await;
        assert_eq!(cluster.sell("a", 2).await, 1);
        cluster.put([one_ad_a_day(to)]).await;
        assert_eq!(cluster.sell("a", 2).await, 0);
        assert_eq!(resets(&cluster, 53).await, expected.map(time), "{to}");
    }
}

#[tokio::test]
async fn a_click_just_after_midnight_bills_the_day_of_its_placement() {
    let cluster = TestCluster::start(2).await;
    cluster.put([per_click("a", "3")]).await;
    cluster.set_time("2026-03-01T23:59:58Z").await;
    let shown = [cluster.show("a").await.unwrap(), cluster.show("a").await.unwrap()];
    cluster.advance(5).await;
    cluster.put([bidder("a", "100")]).await;
    assert_eq!(cluster.click(&shown[0]).await, (EventOutcome::Billed, micros("2")));
    assert_eq!(cluster.click(&shown[1]).await, (EventOutcome::PartlyBilled, micros("1")));
    let today = cluster.bidder("a").await;
    assert_eq!(
        (today.day.as_str(), today.spent_today_micros, today.held_micros),
        ("2026-03-02", 0, 0)
    );
    let rows = cluster.report().await.unwrap();
    assert_eq!(
        (rows.len(), rows[0].day.as_str(), rows[0].billed_micros),
        (1, "2026-03-01", micros("3"))
    );
}

#[tokio::test]
async fn a_clock_that_jumps_back_refills_nothing() {
    let cluster = TestCluster::start(1).await;
    cluster.put([one_ad_a_day("UTC")]).await;
    for (now, sold) in [("02T00:30", 1), ("01T23:30", 0), ("02T00:40", 0), ("03T00:00", 1)] {
        cluster.set_time(&format!("2026-03-{now}:00Z")).await;
        assert_eq!(cluster.sell("a", 2).await, sold, "{now}");
    }
}

#[tokio::test]
async fn one_leaders_clock_a_year_ahead_and_back_stops_no_later_reset() {
    let cluster = TestCluster::with_replicas(1, 3).await;
    cluster.put([one_ad_a_day("UTC")]).await;
    assert_eq!(cluster.sell("a", 2).await, 1);
    let start = time(TestCluster::START);
    for (place, replica) in cluster.until_whole().await[0].replicas.iter().enumerate() {
        cluster.lead(&replica.address).await;
        cluster.clocks[place].set(start + 365 * 24 * HOUR);
        cluster.put([one_ad_a_day("UTC")]).await;
        assert_eq!(cluster.sell("a", 2).await, 0);
        assert_eq!(cluster.until_serving().await[0].time, start);
        cluster.clocks[place].set(start);
        // Handing over takes a round of messages, which carries the mended clock to the others.
        cluster.put([one_ad_a_day("UTC")]).await;
    }
    cluster.set_time("2026-03-02T00:00:00Z").await;
    assert_eq!(cluster.sell("a", 2).await, 1);
    cluster.advance(7 * 24 * HOUR).await;
    assert_eq!(cluster.sell("a", 2).await, 1);
}

#[tokio::test]
async fn four_hundred_daily_rows_are_kept_and_sum_exactly_to_the_total() {
    let cluster = TestCluster::start(1).await;
    cluster.put([bidder("a", "100").bids("0", "2.13").bids("1", "2.09").bids("2", "4.01")]).await;
    for day in 0..402 {
        let advance =
            SetClockRequest { change: Some(set_clock_request::Change::AdvanceSeconds(24 * HOUR)) };
        cluster.admin().set_clock(advance).await.unwrap();
        cluster.show(&(day % 3).to_string()).await.unwrap();
    }
    let rows = cluster.report().await.unwrap();
    let total: i64 = rows.iter().map(|row| row.billed_micros).sum();
    assert_eq!((rows.len(), total), (402, micros("1102.82")));
    assert_eq!(cluster.bidder("a").await.spent_total_micros, total);
}
