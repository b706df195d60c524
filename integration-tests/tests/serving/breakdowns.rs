//! Conversions, and reports whose rows add up to their day.

use allot_api::v1::*;
use allot_testkit::{
    BidderBuilder, Calls, TestCluster, bid, bidder, event, eventually, micros, query, time,
};

fn on_ad(ad_id: &str, keyword: &str, amount: &str) -> Bid {
    Bid { ad_id: ad_id.into(), ..bid(keyword, amount) }
}

/// Each row's name, placements, impressions, clicks, and whole units billed.
async fn rows(cluster: &TestCluster, by: Breakdown) -> Vec<String> {
    let rows = cluster.report_by(by).await.unwrap().into_iter().map(|it| {
        let name =
            if it.unattributed { "?".into() } else { [it.ad_id, it.keyword, it.hour].concat() };
        format!(
            "{name} {} {} {} {}",
            it.showings,
            it.impressions,
            it.clicks,
            it.billed_micros / 1_000_000
        )
    });
    rows.collect()
}

async fn keep_days(cluster: &TestCluster, days: u32) {
    cluster
        .configure(UpdateSettingsRequest { breakdown_days: Some(days), ..Default::default() })
        .await;
}

#[tokio::test]
async fn a_conversion_counts_once_within_its_window_for_the_day_of_its_placement() {
    let cluster = TestCluster::start(2).await;
    cluster.put([bidder("a", "10").bids("shoes", "1")]).await;
    let [first, second] =
        [cluster.show("shoes").await.unwrap(), cluster.show("shoes").await.unwrap()];
    cluster
        .configure(UpdateSettingsRequest {
            conversion_window_seconds: Some(30 * 86_400),
            ..Default::default()
        })
        .await;
    let third = cluster.show("shoes").await.unwrap();
    let negative = Event { value_micros: -1, ..event(EventKind::Conversion, &first.token) };
    assert_eq!(cluster.events(vec![negative]).await[0].outcome(), EventOutcome::Invalid);

    cluster.advance(7 * 86_400).await;
    assert_eq!(cluster.convert(&first, "80").await, EventOutcome::Counted);
    let cluster = cluster.restored(1).await;
    assert_eq!(cluster.convert(&first, "90").await, EventOutcome::Duplicate);
    cluster.advance(1).await;
    assert_eq!(
        [cluster.convert(&second, "5").await, cluster.convert(&third, "7").await],
        [EventOutcome::Expired, EventOutcome::Counted]
    );
    for by in [
        Breakdown::Unspecified,
        Breakdown::Ad,
        Breakdown::Keyword,
        Breakdown::Hour,
        Breakdown::Wallet,
    ] {
        let rows = cluster.report_by(by).await.unwrap();
        let rows: Vec<_> = rows
            .iter()
            .map(|it| (&*it.day, it.conversions, it.conversion_value_micros, it.billed_micros))
            .collect();
        assert_eq!(rows, [("2026-03-01", 2, micros("87"), micros("3"))], "{by:?}");
    }
}

#[tokio::test]
async fn late_events_count_for_the_bid_and_the_local_hour_of_their_placement() {
    let cluster = TestCluster::start(2).await;
    let seller = bidder("a", "100").billed_on(Billing::Click).in_zone("Asia/Kolkata");
    cluster
        .put([seller
            .with(on_ad("x", "boots", "1"))
            .with(on_ad("x", "shoes", "2"))
            .with(on_ad("y", "socks", "4"))])
        .await;
    let boots = cluster.show("boots").await.unwrap();
    cluster.advance(1800).await;
    let shoes = cluster.show("shoes").await.unwrap();
    cluster.show("socks").await.unwrap();

    // The names outlast the bids.
    let remove = vec![on_ad("x", "boots", "0")];
    cluster
        .admin()
        .edit_bids(EditBidsRequest { bidder_id: "a".into(), remove, ..Default::default() })
        .await
        .unwrap();
    cluster.put([bidder("a", "100").bids("hats", "1")]).await;
    for _ in 0..2 {
        assert_eq!(
            cluster.event(EventKind::Impression, &boots.token).await,
            (EventOutcome::NotBillable, 0)
        );
    }
    cluster.advance(20 * 3600).await;
    let cluster = cluster.restored(3).await;
    assert_eq!(
        [cluster.click(&boots).await.1, cluster.click(&shoes).await.1],
        [micros("1"), micros("2")]
    );

    assert_eq!(rows(&cluster, Breakdown::Ad).await, ["x 2 1 2 3", "y 1 0 0 0"]);
    assert_eq!(
        rows(&cluster, Breakdown::Keyword).await,
        ["boots 1 1 1 1", "shoes 1 0 1 2", "socks 1 0 0 0"]
    );
    assert_eq!(
        rows(&cluster, Breakdown::Hour).await,
        ["2026-03-01T17:00+05:30 1 1 1 1", "2026-03-01T18:00+05:30 2 0 1 2"]
    );
}

#[tokio::test]
async fn an_hour_that_the_clocks_repeat_has_two_rows() {
    let cluster = TestCluster::start(1).await;
    cluster.put([bidder("a", "100").in_zone("Europe/Berlin").bids("shoes", "1")]).await;
    for time in ["2026-10-25T00:30:00Z", "2026-10-25T01:30:00Z"] {
        cluster.set_time(time).await;
        cluster.sell("shoes", 1).await;
    }
    assert_eq!(
        rows(&cluster, Breakdown::Hour).await,
        ["2026-10-25T02:00+02:00 1 0 0 1", "2026-10-25T02:00+01:00 1 0 0 1"]
    );
}

#[tokio::test]
async fn what_a_breakdown_was_off_for_or_has_dropped_is_one_unattributed_row() {
    let cluster = TestCluster::start(1).await;
    cluster.put([bidder("a", "100").bids("shoes", "1")]).await;
    keep_days(&cluster, 0).await;
    cluster.sell("shoes", 2).await;
    keep_days(&cluster, 1).await;
    cluster.sell("shoes", 3).await;
    cluster.advance(86_400).await;
    cluster.sell("shoes", 1).await;
    assert_eq!(
        rows(&cluster, Breakdown::Keyword).await,
        ["shoes 3 0 0 3", "? 2 0 0 2", "shoes 1 0 0 1"]
    );
    cluster.advance(86_400).await;
    assert_eq!(
        rows(&cluster.restored(1).await, Breakdown::Keyword).await,
        ["? 5 0 0 5", "shoes 1 0 0 1"]
    );
}

#[tokio::test]
async fn a_breakdown_of_many_pages_has_each_row_once() {
    let cluster = TestCluster::start(2).await;
    let sizes = [9000, 1, 3000, 2500, 40];
    let keywords = |bidder: usize| (0..sizes[bidder]).map(move |it| format!("{bidder}x{it:04}"));
    let ids = [0, 1, 0, 1, 0]
        .into_iter()
        .enumerate()
        .map(|(at, shard)| cluster.id_on(shard, &format!("{at} ")));
    cluster
        .put(
            ids.enumerate().map(|(at, id)| {
                keywords(at).fold(bidder(&id, "100000"), |all, it| all.bids(&it, "1"))
            }),
        )
        .await;
    for _ in 0..2 {
        for at in 0..sizes.len() {
            cluster.batch(keywords(at).map(|it| query(&it)).collect()).await;
        }
        cluster.advance(86_400).await;
    }
    let first = GetReportRequest { by: Breakdown::Keyword.into(), ..Default::default() };
    assert_eq!(cluster.admin().get_report(first).await.unwrap().into_inner().rows.len(), 9000);
    let expected = (0..sizes.len())
        .flat_map(|at| keywords(at).chain(keywords(at)))
        .map(|it| format!("{it} 1 0 0 1"));
    assert!(rows(&cluster.restored(2).await, Breakdown::Keyword).await == Vec::from_iter(expected));
}

#[tokio::test]
async fn the_history_has_every_routers_queries_and_outlasts_a_shard_and_a_restore() {
    let mut cluster = TestCluster::start(2).await;
    let ids = [0, 1].map(|shard| cluster.id_on(shard, "a"));
    cluster.put(ids.iter().map(|id| bidder(id, "3").bids("shoes", "1"))).await;
    let history = async |router: &Calls| {
        let quarters =
            router.admin().get_history(GetHistoryRequest {}).await.unwrap().into_inner().quarters;
        let since = |it: &QuarterHour| it.start_time - time(TestCluster::START);
        Vec::from_iter(
            quarters
                .iter()
                .map(|it| (since(it), it.queries, it.filled, it.billed_micros / 1_000_000)),
        )
    };
    cluster.sell("shoes", 2).await;
    history(&cluster).await;
    cluster.advance(1000).await;
    cluster.routers[1].sell("shoes", 10).await;
    let expected = [(0, 2, 2, 2), (900, 10, 4, 4)];
    eventually("the other router has counted", async || {
        (history(&cluster).await == expected).then_some(())
    })
    .await;
    assert_eq!(history(&cluster.restored(3).await.routers[0]).await, expected);
    cluster.shrink().await;
    assert_eq!(history(&cluster).await, expected);
}
