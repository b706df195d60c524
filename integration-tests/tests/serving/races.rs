//! A slot whose charge is refused, beside others that are charged.

use allot_api::v1::*;
use allot_testkit::{BidderBuilder, TestCluster, bidder, micros, query, winners};

use crate::late_charge::call_with_charge_held;

/// Scores a query for 3 slots, lets `edit` in before the charge, and gives the answer's winners,
/// with prices in whole units, and whether it is partial.
async fn race(pricing: Pricing, request_id: &str, edit: BidderUpdate) -> (String, bool) {
    let cluster = TestCluster::start(1).await;
    let bids = [("a", "5"), ("b", "4"), ("c", "3"), ("d", "2"), ("e", "1")];
    cluster.put(bids.map(|(id, bid)| bidder(id, "100").bids("q", bid))).await;
    cluster
        .configure(UpdateSettingsRequest { pricing: pricing.into(), ..Default::default() })
        .await;
    let request = AllocateRequest { slots: 3, request_id: request_id.into(), ..query("q") };
    let answer = call_with_charge_held(&cluster, 1, request).await;
    cluster.put([edit]).await;
    let answer = answer().await;
    let won = winners(&answer)
        .into_iter()
        .map(|(id, price)| format!("{id}{}", price as f64 / micros("1") as f64));
    (won.collect::<Vec<_>>().join(" "), answer.partial)
}

#[tokio::test]
async fn a_winner_whose_budget_is_edited_keeps_its_rank_and_price() {
    for (pricing, expected) in [
        (Pricing::First, "a5 b4 c3"),
        (Pricing::Gsp, "a4 b3 c2"),
        (Pricing::NextBid, "a4 b3 c2"),
        (Pricing::NextAliveBid, "a4 b3 c2"),
    ] {
        for (request_id, edited) in [("", "a"), ("", "b"), ("x", "a"), ("x", "c")] {
            let answer = race(pricing, request_id, bidder(edited, "200")).await;
            assert_eq!(answer, (expected.into(), false), "{pricing:?}, {edited}");
        }
    }
}

#[tokio::test]
async fn an_answer_is_partial_if_a_price_was_set_by_a_bidder_that_has_since_gone() {
    let pause = |id| BidderUpdate { paused: Some(true), ..bidder(id, "100") };
    for (pricing, paused, expected, partial) in [
        (Pricing::Gsp, "a", "b3 c2 d1", false),
        (Pricing::Gsp, "b", "a4 c2 d1", true),
        (Pricing::NextBid, "b", "a4 c2 d1", true),
        (Pricing::First, "b", "a5 c3 d2", false),
    ] {
        assert_eq!(race(pricing, "", pause(paused)).await, (expected.into(), partial));
    }
}
