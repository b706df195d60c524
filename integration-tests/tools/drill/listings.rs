//! The inputs of `drill limits` that have candidates, labels, caps and learned rates.

use allot_api::v1::*;
use allot_protocol::limits::{CANDIDATES, LABELS};
use allot_testkit::{BidderBuilder, Calls, bid, bidder, candidate_bid, query};

async fn learn(router: &Calls) {
    let (click_rates, pricing) = (ClickRates::Learned.into(), Pricing::Gsp.into());
    router
        .configure(UpdateSettingsRequest {
            click_rates,
            pricing,
            reserve_micros: Some(1),
            ..Default::default()
        })
        .await;
}

async fn expect_full(router: &Calls, requests: Vec<AllocateRequest>) {
    let slots = requests[0].slots as usize;
    for answer in router.batch(requests).await {
        let answer = answer.expect("the query is answered");
        assert_eq!((answer.placements.len(), answer.partial), (slots, false));
    }
}

fn seller(number: usize) -> BidderUpdate {
    BidderUpdate {
        frequency_cap: Some("3/24h".into()),
        targeting: Some(format!("key:{} -key:none", number % 2)),
        pacing: Pacing::Smooth.into(),
        ..bidder(&format!("seller {number}"), "1000").billed_on(Billing::Click)
    }
}

fn amount(number: usize) -> String {
    format!("0.{}", 10 + number % 89)
}

pub async fn many_candidates(router: Calls) {
    learn(&router).await;
    let products = |at: usize| {
        (0..50).fold(BidderUpdate { max_slots: Some(3), ..seller(at) }, |seller, it| {
            seller.with(candidate_bid(
                &format!("product {}", (at * 50 + it) % 50_000),
                &amount(at + it),
            ))
        })
    };
    router.put((0..2000).map(products)).await;
    let request = |number: usize| AllocateRequest {
        candidates: (0..CANDIDATES)
            .map(|it| Candidate {
                ad_id: format!("product {}", (number + 5 * it) % 50_000),
                ..Default::default()
            })
            .collect(),
        labels: (0..LABELS).map(|it| format!("key:{it}")).collect(),
        user_id: format!("user {}", number % 20),
        slots: 100,
        ..query("")
    };
    expect_full(&router, (0..100).map(request).collect()).await;
}

pub async fn capped_crowd(router: Calls) {
    learn(&router).await;
    let shoes = |at| Bid { match_type: MatchType::Broad.into(), ..bid("shoes", &amount(at)) };
    router.put((0..5000).map(|at| seller(at).with(shoes(at)))).await;
    let request = |number: usize| AllocateRequest {
        labels: vec![format!("key:{}", number % 2)],
        user_id: format!("user {}", number % 1999),
        slots: 3,
        ..query(&format!("shoes model{number}"))
    };
    for batch in 0..2 {
        expect_full(&router, (0..10_000).map(|it| request(10_000 * batch + it)).collect()).await;
    }
}
