use allot_api::v1::*;
use allot_testkit::{BidderBuilder, TestCluster, bid, bidder, micros};

fn of_type(match_type: MatchType, keyword: &str, amount: &str) -> Bid {
    Bid { match_type: match_type.into(), ..bid(keyword, amount) }
}

fn negative(match_type: MatchType, keyword: &str) -> Bid {
    Bid { negative: true, ..of_type(match_type, keyword, "0") }
}

fn for_ad(ad: &str, bid: Bid) -> Bid {
    Bid { ad_id: ad.into(), ..bid }
}

#[tokio::test]
async fn text_matches_whatever_its_case_width_or_composition() {
    let cluster = TestCluster::start(2).await;
    let phrase = of_type(MatchType::Phrase, "跑鞋", "1");
    cluster
        .put([bidder("a", "100")
            .bids("über", "1")
            .bids("crème", "1")
            .bids("red shoes", "1")
            .with(phrase)])
        .await;
    for query in ["ÜBER", "u\u{308}ber", "CRE\u{300}ME", "Ｒｅｄ\u{3000}ｓｈｏｅｓ", "男士跑鞋推荐"]
    {
        assert!(cluster.show(query).await.is_some(), "{query}");
    }
    for query in ["uber", "creme", "red shoes now", "跑步鞋"] {
        assert_eq!(cluster.show(query).await, None, "{query}");
    }
}

#[tokio::test]
async fn each_kind_of_negative_blocks_what_it_matches() {
    let cluster = TestCluster::start(1).await;
    let shoes = bidder("a", "100")
        .with(of_type(MatchType::Broad, "shoes", "1"))
        .with(negative(MatchType::Exact, "old shoes"))
        .with(negative(MatchType::Phrase, "for free"))
        .with(negative(MatchType::Broad, "horse iron"));
    cluster.put([shoes]).await;
    for (query, is_shown) in [
        ("old shoes", false),
        ("old shoes wanted", true),
        ("shoes for free", false),
        ("free shoes for me", true),
        ("iron shoes for a horse", false),
        ("horse shoes", true),
    ] {
        assert_eq!(cluster.show(query).await.is_some(), is_shown, "{query}");
    }
}

#[tokio::test]
async fn a_bidders_best_ad_that_is_not_blocked_takes_its_one_slot() {
    let cluster = TestCluster::start(1).await;
    let shop = bidder("shop", "100")
        .with(for_ad("general", of_type(MatchType::Broad, "shoes", "1")))
        .with(for_ad("trail", of_type(MatchType::Phrase, "trail shoes", "3")))
        .with(for_ad("too dear", of_type(MatchType::Broad, "trail", "101")))
        .with(for_ad("trail", negative(MatchType::Broad, "kids")));
    cluster.put([shop]).await;
    for (text, ad, price) in
        [("red trail shoes", "trail", "3"), ("kids trail shoes", "general", "1")]
    {
        let request = allot_api::v1::AllocateRequest { slots: 3, ..allot_testkit::query(text) };
        let placements = cluster.allocate(request).await.placements;
        let shown: Vec<_> =
            placements.iter().map(|it| (it.ad_id.as_str(), it.price_micros)).collect();
        assert_eq!(shown, [(ad, micros(price))]);
    }
}

#[tokio::test]
async fn new_bids_replace_the_old_ones() {
    let cluster = TestCluster::start(1).await;
    cluster.put([bidder("a", "100").bids("old", "1").bids("both", "1")]).await;
    cluster.put([bidder("a", "100").bids("both", "2").bids("new", "3")]).await;
    for (query, price) in [("old", None), ("both", Some(micros("2"))), ("new", Some(micros("3")))] {
        assert_eq!(cluster.show(query).await.map(|it| it.price_micros), price);
    }
}

async fn shown<const N: usize>(cluster: &TestCluster, queries: [&str; N]) -> [bool; N] {
    let shown = futures::future::join_all(queries.map(|query| cluster.show(query))).await;
    std::array::from_fn(|at| shown[at].is_some())
}

#[tokio::test]
async fn punctuation_neither_hides_a_keyword_nor_evades_a_negative() {
    let cluster = TestCluster::start(1).await;
    let shop = bidder("a", "100")
        .bids("bike hire", "1")
        .with(of_type(MatchType::Broad, "cargo", "1"))
        .with(negative(MatchType::Broad, "kid's"))
        .with(negative(MatchType::Exact, "free cargo bike"))
        .with(negative(MatchType::Phrase, "second hand"));
    cluster.put([shop]).await;
    assert_eq!(shown(&cluster, ["bike hire?", "«Bike-hire»", "cargo/bike"]).await, [true; 3]);
    let blocked =
        ["kid’s cargo", "free cargo bike!", "second-hand cargo", "fr\u{200B}ee cargo bike", "???"];
    assert_eq!(shown(&cluster, blocked).await, [false; 5]);
}

#[tokio::test]
async fn close_variants_widen_stored_keywords_as_soon_as_they_are_set_and_never_a_negative() {
    let cluster = TestCluster::start(2).await;
    let shop = bidder("a", "100")
        .bids("crème cakes", "1")
        .with(of_type(MatchType::Broad, "running shoes", "1"))
        .with(of_type(MatchType::Phrase, "trail boots", "1"))
        .with(negative(MatchType::Broad, "repairs"))
        .with(negative(MatchType::Broad, "usé"));
    cluster.put([shop]).await;
    let queries =
        ["running shoes", "shoe for running", "red trail boot", "crème cake", "creme cakes"];
    for (close_variants, ignore_accents, expected) in [
        (CloseVariants::Unspecified, false, [true, false, false, false, false]),
        (CloseVariants::English, false, [true, true, true, true, false]),
        (CloseVariants::English, true, [true; 5]),
        (CloseVariants::Off, true, [true, false, false, false, true]),
        (CloseVariants::Off, false, [true, false, false, false, false]),
    ] {
        let (close_variants, ignore_accents) = (close_variants.into(), Some(ignore_accents));
        cluster
            .configure(UpdateSettingsRequest {
                close_variants,
                ignore_accents,
                ..Default::default()
            })
            .await;
        assert_eq!(shown(&cluster, queries).await, expected);
        let near_negatives = ["running shoes repairs", "running shoes repair", "running shoes use"];
        assert_eq!(shown(&cluster, near_negatives).await, [false, true, true]);
    }
}

#[tokio::test]
async fn explain_gives_each_ad_its_own_reason() {
    let cluster = TestCluster::start(1).await;
    let ad = |ad, amount| for_ad(ad, of_type(MatchType::Broad, "shoes", amount));
    let shop = bidder("a", "100")
        .with(ad("blocked", "2"))
        .with(ad("cheap", "0.10"))
        .with(for_ad("blocked", negative(MatchType::Broad, "free")));
    cluster.put([shop]).await;
    for (reserve, expected) in [("0.50", Exclusion::BelowReserve), ("0", Exclusion::Unspecified)] {
        let request = ExplainRequest {
            query: "free shoes".into(),
            slots: 1,
            reserve_micros: micros(reserve),
            ..Default::default()
        };
        let row =
            cluster.allocation().explain(request).await.unwrap().into_inner().bidders.remove(0);
        assert_eq!((&*row.ad_id, row.exclusion()), ("cheap", expected));
        let others = row.excluded_ads.iter().map(|it| (&*it.ad_id, it.exclusion()));
        assert_eq!(Vec::from_iter(others), [("blocked", Exclusion::NegativeKeyword)]);
    }
}
