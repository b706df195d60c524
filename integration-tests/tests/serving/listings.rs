//! Candidates, labels, slot weights and the least price of a click, with figures worked out by hand.

use allot_api::v1::*;
use allot_testkit::{
    BidderBuilder, TestCluster, among, bid, bidder, candidate_bid, micros, query, winners,
};

fn ads(answer: &AllocateResponse) -> Vec<(&str, &str)> {
    answer.placements.iter().map(|it| (&*it.bidder_id, &*it.ad_id)).collect()
}

#[tokio::test]
async fn an_ad_fills_one_slot_and_explain_says_why_each_other_offer_does_not() {
    let cluster = TestCluster::start(2).await;
    let a = bidder("a", "100").with(candidate_bid("p1", "5")).with(candidate_bid("p2", "4"));
    let b = bidder("b", "100").with(candidate_bid("p1", "3")).with(candidate_bid("p3", "2"));
    cluster.put([a, b, bidder("c", "100").bids("Boots", "9")]).await;
    let request = AllocateRequest { query: "boots".into(), ..among(&["p1", "p2", "p3"]) };
    let AllocateRequest { query, candidates, slots, .. } = request.clone();
    let explain =
        ExplainRequest { query, candidates, slots, candidates_only: true, ..Default::default() };
    let rows = cluster.allocation().explain(explain).await.unwrap().into_inner().bidders;
    let rows = rows.iter().map(|it| (&*it.bidder_id, &*it.ad_id, it.slot, it.exclusion()));
    assert_eq!(
        Vec::from_iter(rows),
        [
            ("a", "p1", 1, Exclusion::Unspecified),
            ("b", "p3", 2, Exclusion::Unspecified),
            ("c", "", 0, Exclusion::NotACandidate),
            ("a", "p2", 0, Exclusion::OtherAdsFirst),
            ("b", "p1", 0, Exclusion::OtherAdsFirst),
        ]
    );
    assert_eq!(ads(&cluster.allocate(request.clone()).await), [("a", "p1"), ("b", "p3")]);

    cluster.put([BidderUpdate { max_slots: Some(2), ..bidder("a", "100") }]).await;
    let answer = cluster.allocate(AllocateRequest { candidates_only: false, ..request }).await;
    assert_eq!(ads(&answer), [("c", ""), ("a", "p1"), ("a", "p2")]);
    assert_eq!(Vec::from_iter(answer.placements.iter().map(|it| &it.keyword)), ["Boots", "", ""]);
}

#[tokio::test]
async fn quality_enters_a_price_and_a_slots_weight_a_hold() {
    let cluster = TestCluster::start(2).await;
    let per_click = |id, ad, amount| {
        bidder(id, "100").billed_on(Billing::Click).with(candidate_bid(ad, amount))
    };
    cluster
        .put([per_click("a", "p1", "2"), per_click("b", "p2", "3"), per_click("c", "p3", "0.2")])
        .await;
    let (pricing, click_reserve_micros) = (Pricing::Gsp.into(), Some(micros("0.3")));
    cluster
        .configure(UpdateSettingsRequest { pricing, click_reserve_micros, ..Default::default() })
        .await;
    let mut request = AllocateRequest {
        slot_weights_ppm: vec![1_000_000, 500_000],
        ..among(&["p1", "p2", "p3"])
    };
    request.candidates.iter_mut().for_each(|it| it.click_rate_ppm = 100_000);
    request.candidates[1].quality_ppm = 500_000;
    let answer = cluster.allocate(request).await;
    assert_eq!(winners(&answer), [("a", micros("1.5")), ("b", micros("0.3"))]);
    assert_eq!(
        (cluster.bidder("a").await.held_micros, cluster.bidder("b").await.held_micros),
        (micros("0.15"), micros("0.015"))
    );
}

#[tokio::test]
async fn a_request_id_stands_for_its_candidates_labels_and_user_too() {
    let cluster = TestCluster::start(1).await;
    cluster
        .put([bidder("a", "9")
            .with(Bid { match_type: MatchType::Label.into(), ..bid("Aisle: Boots", "1") })])
        .await;
    let request =
        AllocateRequest { labels: vec!["aisle:BOOTS".into()], request_id: "x".into(), ..query("") };
    let first = cluster.allocate(request.clone()).await;
    assert_eq!((first.placements.len(), cluster.allocate(request.clone()).await), (1, first));
    let other = cluster.try_allocate(AllocateRequest { user_id: "u".into(), ..request }).await;
    assert_eq!(other.unwrap_err().reason(), FailureReason::RequestIdReused);
}

#[tokio::test]
async fn a_bad_candidate_label_or_weight_is_named() {
    let cluster = TestCluster::start(1).await;
    let with = |candidates| AllocateRequest { candidates, ..query("a") };
    let ad = Candidate { ad_id: "p".into(), ..Default::default() };
    for (request, cause) in [
        (with(vec![ad.clone(); 10_001]), "10001 candidates are above the limit"),
        (with(vec![ad.clone(), Candidate::default()]), "candidate 2: the ad id is empty"),
        (with(vec![Candidate { quality_ppm: 1_000_001, ..ad }]), "the quality is above 1"),
        (AllocateRequest { labels: vec!["a:b".into(); 101], ..query("a") }, "101 labels"),
        (AllocateRequest { labels: vec![" ".into()], ..query("a") }, "a label is empty"),
        (AllocateRequest { slot_weights_ppm: vec![0], ..query("a") }, "slot weight 0"),
        (AllocateRequest { user_id: "u".into(), ..query("") }, "the query is empty"),
    ] {
        let failure = cluster.try_allocate(request).await.unwrap_err();
        assert!(failure.message.contains(cause), "{failure:?}");
    }
    assert_eq!(cluster.allocate(among(&[])).await, AllocateResponse::default());
}
