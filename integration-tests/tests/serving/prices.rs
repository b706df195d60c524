use allot_api::v1::*;
use allot_testkit::{BidderBuilder, TestCluster, bid, bidder, micros, query, winners};
use tonic::Code;

fn priced(pricing: Pricing) -> UpdateSettingsRequest {
    UpdateSettingsRequest { pricing: pricing.into(), ..Default::default() }
}

#[tokio::test]
async fn a_bid_at_the_reserve_is_in_and_one_micro_under_is_out() {
    let cluster = TestCluster::start(2).await;
    cluster
        .put([bidder("at", "100").bids("a", "2.13"), bidder("under", "100").bids("a", "2.129999")])
        .await;
    let request = AllocateRequest { slots: 2, reserve_micros: micros("2.13"), ..query("a") };
    assert_eq!(winners(&cluster.allocate(request).await), [("at", 2_130_000)]);

    cluster
        .configure(UpdateSettingsRequest {
            reserve_micros: Some(micros("2.13")),
            ..Default::default()
        })
        .await;
    let other_router =
        cluster.routers[1].allocate(AllocateRequest { slots: 2, ..query("a") }).await;
    assert_eq!(winners(&other_router), [("at", 2_130_000)]);
}

#[tokio::test]
async fn ties_go_to_the_shorter_id_then_the_smaller_bytes() {
    let cluster = TestCluster::start(3).await;
    cluster.put(["10", "b", "2", "B"].map(|id| bidder(id, "10").bids("a", "1"))).await;
    let answer = cluster.allocate(AllocateRequest { slots: 9, ..query("a") }).await;
    assert_eq!(winners(&answer), ["2", "B", "b", "10"].map(|id| (id, 1_000_000)));
}

#[tokio::test]
async fn a_paused_ended_or_unstarted_bidder_affects_neither_winner_nor_price() {
    let cluster = TestCluster::start(3).await;
    let now = allot_testkit::time(TestCluster::START);
    let rich = |id, amount| bidder(id, "1000000").bids("a", amount);
    cluster
        .put([
            BidderUpdate { paused: Some(true), ..rich("paused", "9") },
            rich("winner", "5"),
            BidderUpdate { end_time: Some(now), ..rich("ended", "4") },
            BidderUpdate { start_time: Some(now + 60), ..rich("later", "3") },
            bidder("above its budget", "2").bids("a", "2.5"),
            rich("second", "1"),
        ])
        .await;
    cluster
        .configure(UpdateSettingsRequest { policy: Policy::Greedy.into(), ..Default::default() })
        .await;
    for pricing in [Pricing::NextBid, Pricing::NextAliveBid, Pricing::Gsp] {
        cluster.configure(priced(pricing)).await;
        assert_eq!(
            winners(&cluster.allocate(query("a")).await),
            [("winner", micros("1"))],
            "{pricing:?}"
        );
    }
    cluster.advance(60).await;
    assert_eq!(winners(&cluster.allocate(query("a")).await), [("winner", micros("3"))]);
}

#[tokio::test]
async fn a_bidder_without_money_sets_the_next_bid_but_not_the_next_alive_bid() {
    let cluster = TestCluster::start(2).await;
    let broke = bidder("broke", "3").bids("a", "3").bids("drain", "3");
    cluster
        .put([bidder("top", "1000").bids("a", "5"), broke, bidder("low", "1000").bids("a", "1")])
        .await;
    cluster.show("drain").await.unwrap();
    for (pricing, price) in [(Pricing::NextBid, "3"), (Pricing::NextAliveBid, "1")] {
        cluster.configure(priced(pricing)).await;
        assert_eq!(winners(&cluster.allocate(query("a")).await), [("top", micros(price))]);
    }
}

#[tokio::test]
async fn click_bids_compete_per_placement_and_pay_per_click() {
    let cluster = TestCluster::start(2).await;
    let per_click = Bid { click_rate_ppm: 50_000, ..bid("a", "10") };
    cluster
        .put([
            bidder("click", "100").with(per_click).billed_on(Billing::Click),
            bidder("flat", "100").bids("a", "0.40"),
        ])
        .await;
    cluster.configure(priced(Pricing::Gsp)).await;
    let shown = cluster.show("a").await.unwrap();
    assert_eq!(
        (shown.bidder_id.as_str(), shown.price_micros, shown.expected_micros),
        ("click", micros("8"), micros("0.40"))
    );
}

#[tokio::test]
async fn settings_that_mean_nothing_together_are_refused_and_free_ads_are_warned_of() {
    let cluster = TestCluster::start(1).await;
    let answer = cluster.admin().update_settings(priced(Pricing::Gsp)).await.unwrap().into_inner();
    assert!(answer.warnings[0].contains("a lone bidder pays nothing"));
    let balance = UpdateSettingsRequest { policy: Policy::Balance.into(), ..Default::default() };
    assert_eq!(
        cluster.admin().update_settings(balance).await.unwrap_err().code(),
        Code::InvalidArgument
    );
    let settings =
        cluster.admin().get_settings(GetSettingsRequest {}).await.unwrap().into_inner().settings;
    assert_eq!(settings, answer.settings);
}

#[tokio::test]
async fn explain_gives_each_bidder_its_figures_or_its_reason_and_charges_nothing() {
    let cluster = TestCluster::start(3).await;
    let negative = Bid { negative: true, match_type: MatchType::Broad.into(), ..bid("shoes", "0") };
    cluster
        .put([
            bidder("half spent", "4").bids("red shoes", "2").bids("drain", "2"),
            bidder("fresh", "10").bids("red shoes", "1.50"),
            bidder("short", "3").bids("red shoes", "1.90").bids("drain", "2"),
            bidder("spent", "2").bids("red shoes", "1.80").bids("drain", "2"),
            BidderUpdate { paused: Some(true), ..bidder("paused", "10").bids("red shoes", "1.70") },
            bidder("blocked", "10").bids("red shoes", "1.60").with(negative),
            bidder("cheap", "10").bids("red shoes", "0.10"),
            bidder("elsewhere", "10").bids("boots", "1"),
        ])
        .await;
    cluster.allocate(AllocateRequest { slots: 3, ..query("drain") }).await;
    cluster.configure(priced(Pricing::Gsp)).await;
    let before = cluster.report().await.unwrap();

    let request = ExplainRequest {
        query: "Red  Shoes".into(),
        slots: 1,
        reserve_micros: micros("0.20"),
        ..Default::default()
    };
    let explained = cluster.allocation().explain(request).await.unwrap().into_inner().bidders;
    let rows: Vec<_> = explained
        .iter()
        .map(|it| (it.bidder_id.as_str(), it.slot, it.price_micros, it.exclusion()))
        .collect();
    // ψ(0.5) / ψ(0) × 2.00 = 1.2449187
    let expected = [
        ("fresh", 1, 1_244_919, Exclusion::Unspecified),
        ("half spent", 0, 200_000, Exclusion::Unspecified),
        ("short", 0, 0, Exclusion::CannotCoverPrice),
        ("spent", 0, 0, Exclusion::DailyBudgetSpent),
        ("paused", 0, 0, Exclusion::Paused),
        ("blocked", 0, 0, Exclusion::NegativeKeyword),
        ("cheap", 0, 0, Exclusion::BelowReserve),
    ];
    assert_eq!(rows, expected);
    assert!(
        (explained[1].psi - 0.393_469).abs() < 1e-6 && (explained[1].score - 786_938.7).abs() < 0.1
    );
    assert_eq!(cluster.report().await.unwrap(), before);
    assert_eq!(winners(&cluster.allocate(query("red shoes")).await), [("fresh", 1_244_919)]);
}
