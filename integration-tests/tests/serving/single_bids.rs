//! Edits of single bids, and revisions.

use allot_api::v1::*;
use allot_protocol::BidName;
use allot_testkit::{BidderBuilder, Calls, TestCluster, bid, bidder, micros};
use fastrand::Rng;
use futures::future::join_all;
use tonic::Code;

fn putting(id: &str, put: Vec<Bid>) -> EditBidsRequest {
    EditBidsRequest { bidder_id: id.into(), put, ..Default::default() }
}

async fn stored(router: &Calls, id: &str) -> GetBidderResponse {
    router.admin().get_bidder(GetBidderRequest { id: id.into() }).await.unwrap().into_inner()
}

fn any_bid(random: &mut Rng) -> Bid {
    let word = format!("w{}", random.u8(..12));
    let (match_type, keyword) = match random.u8(..5) {
        0 => (MatchType::Exact, word),
        1 => (MatchType::Phrase, word.to_uppercase()),
        2 => (MatchType::Broad, word),
        3 => (MatchType::Label, format!("page:{word}")),
        _ => (MatchType::Candidate, String::new()),
    };
    let negative = !keyword.is_empty() && random.u8(..8) == 0;
    let (bid_micros, ad_id) =
        (if negative { 0 } else { random.i64(1..1_000_000) }, format!("ad{}", random.u8(..4)));
    Bid {
        keyword,
        match_type: match_type.into(),
        negative,
        bid_micros,
        ad_id,
        click_rate_ppm: random.u32(1..1_000_000),
    }
}

#[tokio::test]
async fn a_list_that_is_edited_serves_as_the_same_list_put_whole() {
    let (edited, whole, mut random) =
        (TestCluster::start(1).await, TestCluster::start(1).await, Rng::with_seed(5));
    let seller = |bids| BidderUpdate {
        bids: Some(BidList { bids }),
        max_slots: Some(4),
        ..bidder("a", "100").billed_on(Billing::Click)
    };
    let mut expected: Vec<_> = (0..70).map(|_| any_bid(&mut random)).collect();
    edited.put([seller(expected.clone())]).await;
    for round in 0..60 {
        // The list grows and shrinks past the end of a page.
        let mut bids: Vec<Bid> = Vec::new();
        for _ in 0..8 {
            let known = random.choice(&expected).filter(|_| round / 20 == 1).cloned();
            let bid = known.unwrap_or_else(|| any_bid(&mut random));
            bids.extend(bids.iter().all(|it| BidName::of(it) != BidName::of(&bid)).then_some(bid));
        }
        let remove = bids.split_off(random.usize(..=bids.len()));
        expected
            .retain(|old| bids.iter().chain(&remove).all(|it| BidName::of(it) != BidName::of(old)));
        expected.extend(bids.clone());
        edited.admin().edit_bids(EditBidsRequest { remove, ..putting("a", bids) }).await.unwrap();

        let found = stored(&edited, "a").await.bids;
        let sorted = |bids: &[Bid]| {
            std::collections::BTreeSet::from_iter(bids.iter().map(|it| format!("{it:?}")))
        };
        assert_eq!((found.len(), sorted(&found)), (expected.len(), sorted(&expected)));
        whole.put([seller(found)]).await;
        for word in 0..12 {
            let candidates =
                vec![Candidate { ad_id: format!("ad{}", word % 5), ..Default::default() }];
            let labels = vec![format!("page:w{}", (word + round) % 12)];
            let request = ExplainRequest {
                query: format!("w{word}"),
                slots: 4,
                labels,
                candidates,
                ..Default::default()
            };
            let explain = async |to: &Calls| {
                to.allocation().explain(request.clone()).await.unwrap().into_inner()
            };
            assert_eq!(explain(&edited).await, explain(&whole).await, "round {round}");
        }
    }
    assert_eq!(
        stored(&edited.restored(1).await.routers[0], "a").await.bids,
        stored(&edited, "a").await.bids
    );
}

#[tokio::test]
async fn of_two_editors_with_one_revision_only_one_succeeds() {
    let cluster = TestCluster::start(2).await;
    cluster
        .put([BidderUpdate { revision: Some(0), ..bidder("a", "100").bids("shoes", "1") }])
        .await;
    let revision = Some(cluster.bidder("a").await.revision);
    cluster.sell("shoes", 3).await;
    let edits = cluster.routers.iter().zip(["2", "3"]).map(async |(router, amount)| {
        let edit = EditBidsRequest { revision, ..putting("a", vec![bid(" Shoes", amount)]) };
        router.admin().edit_bids(edit).await.map(|_| micros(amount)).map_err(|it| it.code())
    });
    let mut results = join_all(edits).await;
    results.sort_by_key(Result::is_err);
    assert_eq!(
        results,
        [Ok(cluster.show("shoes").await.unwrap().price_micros), Err(Code::FailedPrecondition)]
    );
    for revision in [revision, Some(0)] {
        let bidders = vec![BidderUpdate { revision, ..bidder("a", "5") }];
        assert_eq!(
            cluster.admin().put_bidders(PutBiddersRequest { bidders }).await.unwrap_err().code(),
            Code::FailedPrecondition
        );
    }
}

#[tokio::test]
async fn a_new_amount_keeps_what_was_learned_and_a_removed_bid_loses_it() {
    let cluster = TestCluster::start(1).await;
    cluster
        .configure(UpdateSettingsRequest {
            click_rates: ClickRates::Learned.into(),
            ..Default::default()
        })
        .await;
    let given = |keyword| Bid { click_rate_ppm: 100_000, ..bid(keyword, "1") };
    cluster
        .put([bidder("a", "1000")
            .billed_on(Billing::Click)
            .with(given("shoes"))
            .with(given("socks"))])
        .await;
    for _ in 0..10 {
        cluster.click(&cluster.show("shoes").await.unwrap()).await;
    }
    cluster.advance(180).await;
    let learned = stored(&cluster, "a").await.learned_click_rates_ppm;
    assert!(learned[0] > learned[1], "{learned:?}");
    cluster.admin().edit_bids(putting("a", vec![bid("shoes", "2")])).await.unwrap();
    let found = stored(&cluster, "a").await;
    assert_eq!((found.bids[0].click_rate_ppm, &found.learned_click_rates_ppm), (100_000, &learned));

    cluster
        .admin()
        .edit_bids(EditBidsRequest { remove: vec![given("shoes")], ..putting("a", vec![]) })
        .await
        .unwrap();
    cluster.admin().edit_bids(putting("a", vec![given("shoes")])).await.unwrap();
    assert_eq!(stored(&cluster, "a").await.learned_click_rates_ppm, [learned[1]; 2]);
}

#[tokio::test]
async fn an_edit_with_one_bad_bid_changes_nothing() {
    let cluster = TestCluster::start(1).await;
    cluster.put([bidder("a", "100")]).await;
    let many = (0..1001).map(|it| bid(&it.to_string(), "1")).collect();
    for (put, cause) in [
        (vec![bid("shoes", "1"), bid("", "1")], "bid 2 to put: the keyword is empty"),
        (vec![bid("shoes", "1"), bid("SHOES", "2")], "bid 2 to put is in the request twice"),
        (many, "1001 bids in one edit are above the limit of 1000"),
    ] {
        assert_eq!(
            cluster.admin().edit_bids(putting("a", put)).await.unwrap_err().message(),
            cause
        );
    }
    assert_eq!(cluster.bidder("a").await.bid_count, 0);
}

#[tokio::test]
async fn the_names_of_bids_that_came_and_went_without_winning_do_not_pile_up() {
    let cluster = TestCluster::start(1).await;
    cluster.put([bidder("a", "100").bids("shoes", "1")]).await;
    cluster.sell("shoes", 1).await;
    let removing = |remove| EditBidsRequest { remove, ..putting("a", vec![]) };
    cluster.admin().edit_bids(removing(vec![bid("shoes", "1")])).await.unwrap();
    for round in 0..30 {
        let bids: Vec<_> = (0..1000).map(|it| bid(&format!("{round} {it}"), "1")).collect();
        cluster.admin().edit_bids(putting("a", bids.clone())).await.unwrap();
        cluster.admin().edit_bids(removing(bids)).await.unwrap();
    }
    let (mut backup, mut bytes) =
        (cluster.admin().backup(BackupRequest {}).await.unwrap().into_inner(), 0);
    while let Some(BackupResponse { chunk }) = backup.message().await.unwrap() {
        bytes += chunk.len();
    }
    // All 30,000 would take 900 kB.
    assert!(bytes < 200_000, "{bytes}");
    assert_eq!(cluster.report_by(Breakdown::Keyword).await.unwrap()[0].keyword, "shoes");
}
