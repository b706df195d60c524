use allot_api::v1::{Bid, MatchType};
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
