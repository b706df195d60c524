use allot_api::v1::EventOutcome::{Billed, Duplicate, Expired, Invalid, NotBillable, PartlyBilled};
use allot_api::v1::*;
use allot_testkit::{BidderBuilder, TestCluster, bid, bidder, micros};

/// Bids 2.00 a click on "a", with a click on one placement in ten.
pub fn per_click(id: &str, daily_budget: &str) -> BidderUpdate {
    bidder(id, daily_budget)
        .with(Bid { click_rate_ppm: 100_000, ..bid("a", "2") })
        .billed_on(Billing::Click)
}

async fn money(cluster: &TestCluster, id: &str) -> (i64, i64) {
    let bidder = cluster.bidder(id).await;
    (bidder.spent_today_micros, bidder.held_micros)
}

#[tokio::test]
async fn an_impression_bills_what_was_held_and_other_events_do_not() {
    let cluster = TestCluster::start(2).await;
    cluster.put([bidder("a", "10").bids("a", "2.09").billed_on(Billing::Impression)]).await;
    let shown = cluster.show("a").await.unwrap();
    assert_eq!(money(&cluster, "a").await, (0, 2_090_000));
    assert_eq!(cluster.click(&shown).await, (NotBillable, 0));
    assert_eq!(cluster.event(EventKind::Impression, &shown.token).await, (Billed, 2_090_000));
    assert_eq!(cluster.event(EventKind::Impression, &shown.token).await, (Duplicate, 0));
    assert_eq!(money(&cluster, "a").await, (2_090_000, 0));
}

#[tokio::test]
async fn a_click_on_an_ad_that_is_paid_for_is_counted_once_and_bills_nothing() {
    let cluster = TestCluster::start(1).await;
    cluster.put([bidder("a", "10").bids("a", "4.01")]).await;
    let shown = cluster.show("a").await.unwrap();
    for kind in [EventKind::Impression, EventKind::Click, EventKind::Click] {
        assert_eq!(cluster.event(kind, &shown.token).await, (NotBillable, 0));
    }
    let row = &cluster.report().await.unwrap()[0];
    assert_eq!((row.showings, row.clicks, row.billed_micros), (1, 1, 4_010_000));
}

#[tokio::test]
async fn clicks_on_two_placements_of_the_same_ad_bill_twice() {
    let cluster = TestCluster::start(2).await;
    cluster.put([per_click("a", "10")]).await;
    let answers = cluster.batch(vec![allot_testkit::query("a"); 3]).await;
    assert_eq!(money(&cluster, "a").await, (0, micros("0.60")));
    for answer in &answers[..2] {
        assert_eq!(
            cluster.click(&answer.as_ref().unwrap().placements[0]).await,
            (Billed, micros("2"))
        );
    }
    assert_eq!(money(&cluster, "a").await, (micros("4"), micros("0.20")));
}

#[tokio::test]
async fn a_changed_or_foreign_token_bills_nothing_and_fails_alone() {
    let (cluster, other) = (TestCluster::start(2).await, TestCluster::start(2).await);
    cluster.put([per_click("a", "10")]).await;
    other.put([per_click("a", "10")]).await;
    let token = cluster.show("a").await.unwrap().token;
    assert!(token.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte)));

    let changed = (0..token.len()).map(|at| {
        format!(
            "{}{}{}",
            &token[..at],
            if &token[at..=at] == "A" { "B" } else { "A" },
            &token[at + 1..]
        )
    });
    let others =
        [String::new(), "é".into(), format!("{token}A"), other.show("a").await.unwrap().token];
    let click = |token| Event { token, kind: EventKind::Click.into(), ..Default::default() };
    let mut events: Vec<_> = changed.chain(others).map(click).collect();
    events.extend([Event { token: token.clone(), kind: 0, ..Default::default() }, click(token)]);
    let mut outcomes: Vec<_> =
        cluster.events(events).await.iter().map(EventResult::outcome).collect();
    assert_eq!(outcomes.pop(), Some(Billed));
    assert!(outcomes.iter().all(|outcome| *outcome == Invalid), "{outcomes:?}");
    assert_eq!(money(&cluster, "a").await, (micros("2"), 0));
}

#[tokio::test]
async fn an_event_after_its_window_is_expired_even_if_the_window_has_since_grown() {
    let cluster = TestCluster::start(1).await;
    cluster
        .put([
            per_click("a", "10"),
            bidder("b", "10").bids("b", "1").billed_on(Billing::Impression),
        ])
        .await;
    let [early, late, seen] =
        [cluster.show("a").await, cluster.show("a").await, cluster.show("b").await]
            .map(Option::unwrap);
    cluster.advance(3601).await;
    assert_eq!(cluster.event(EventKind::Impression, &seen.token).await, (Expired, 0));
    cluster.advance(23 * 3600 - 1).await;
    assert_eq!(cluster.click(&early).await, (Billed, micros("2")));
    cluster.advance(1).await;
    assert_eq!(cluster.click(&late).await, (Expired, 0));

    cluster.advance(3600).await;
    cluster
        .configure(UpdateSettingsRequest {
            click_window_seconds: Some(7 * 24 * 3600),
            ..Default::default()
        })
        .await;
    assert_eq!(cluster.click(&early).await, (Expired, 0));
}

#[tokio::test]
async fn abandoned_holds_give_their_money_back() {
    let cluster = TestCluster::start(2).await;
    cluster.put([bidder("a", "3").bids("a", "1").billed_on(Billing::Impression)]).await;
    assert_eq!(cluster.sell("a", 5).await, 3);
    cluster.advance(299).await;
    assert_eq!(cluster.bidder("a").await.exclusion(), Exclusion::BudgetHeld);
    assert_eq!(cluster.sell("a", 5).await, 0);
    cluster.advance(1).await;
    assert_eq!(money(&cluster, "a").await, (0, 0));
    assert_eq!(cluster.sell("a", 5).await, 3);
}

#[tokio::test]
async fn a_late_event_releases_no_other_placements_hold() {
    let cluster = TestCluster::start(1).await;
    cluster.put([per_click("a", "10")]).await;
    let early = cluster.show("a").await.unwrap();
    cluster.advance(600).await;
    cluster.show("a").await.unwrap();
    assert_eq!(cluster.click(&early).await, (Billed, micros("2")));
    assert_eq!(money(&cluster, "a").await, (micros("2"), micros("0.20")));
}

#[tokio::test]
async fn placement_needs_a_whole_click_left_and_clicks_bill_only_what_is_left() {
    let cluster = TestCluster::start(1).await;
    cluster.put([per_click("a", "3")]).await;
    let answers = cluster.batch(vec![allot_testkit::query("a"); 10]).await;
    let shown: Vec<_> = answers.into_iter().flat_map(|answer| answer.unwrap().placements).collect();
    assert_eq!(shown.len(), 6);
    assert_eq!(cluster.click(&shown[0]).await, (Billed, micros("2")));
    assert_eq!(cluster.click(&shown[1]).await, (PartlyBilled, micros("1")));
    assert_eq!(cluster.click(&shown[2]).await, (PartlyBilled, 0));
    assert_eq!(cluster.click(&shown[2]).await, (Duplicate, 0));
    let row = &cluster.report().await.unwrap()[0];
    assert_eq!(
        (row.clicks, row.billed_micros, row.unbilled_micros, row.held_micros),
        (3, micros("3"), micros("3"), 0)
    );
}
