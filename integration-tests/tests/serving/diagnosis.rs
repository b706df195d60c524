//! Why a bidder spent nothing.

use allot_api::v1::*;
use allot_testkit::{BidderBuilder, Calls, TestCluster, bidder, eventually, micros, query};

async fn diagnose(router: &Calls, id: &str) -> DiagnoseBidderResponse {
    router
        .admin()
        .diagnose_bidder(DiagnoseBidderRequest { id: id.into() })
        .await
        .unwrap()
        .into_inner()
}

#[tokio::test]
async fn one_that_is_outbid_one_that_is_misspelt_and_one_that_is_kept_out_are_told_apart() {
    let cluster = TestCluster::start(3).await;
    cluster
        .configure(UpdateSettingsRequest { policy: Policy::Greedy.into(), ..Default::default() })
        .await;
    let targeted =
        BidderUpdate { targeting: Some("country:de".into()), ..bidder("targeted", "1000") };
    let bidders = [
        bidder("best", "1000").bids("shoes", "2"),
        bidder("outbid", "1000").bids("shoes", "0.5"),
        bidder("misspelt", "1000").bids("sheos", "9"),
        targeted.bids("shoes", "9"),
    ];
    cluster.put(bidders).await;
    assert_eq!(diagnose(&cluster, "best").await.samples, 0);
    let german = AllocateRequest {
        labels: vec!["country:de".into()],
        user_id: "u".into(),
        ..query("shoes")
    };
    cluster.routers[1]
        .batch([vec![query("shoes"); 20], vec![german; 10], vec![query("hats"); 5]].concat())
        .await;
    eventually("the other router's samples come", async || {
        (diagnose(&cluster, "best").await.samples == 35).then_some(())
    })
    .await;
    let spent = cluster.report().await.unwrap();

    let best = diagnose(&cluster, "best").await;
    assert_eq!((best.requests, best.matched, best.won, best.outbid), (35, 30, 20, 10));
    let outbid = diagnose(&cluster, "outbid").await;
    assert_eq!(
        (outbid.matched, outbid.outbid, outbid.outbid_bids[0].winning_bid_micros),
        (30, 30, micros("2.000001"))
    );
    let misspelt = diagnose(&cluster, "misspelt").await;
    assert_eq!((misspelt.matched, &*misspelt.unmatched_bids[0].keyword), (0, "sheos"));
    let targeted = diagnose(&cluster, "targeted").await;
    assert_eq!(
        (targeted.won, targeted.kept_out),
        (10, vec![KeptOut { exclusion: Exclusion::NotTargeted.into(), requests: 20 }])
    );
    assert_eq!(cluster.report().await.unwrap(), spent);
}

#[tokio::test]
async fn a_bidder_far_behind_a_crowd_learns_the_bid_that_wins() {
    let cluster = TestCluster::start(1).await;
    let crowd = (0..1200).map(|it| bidder(&it.to_string(), "1000").bids("shoes", "3"));
    cluster.put(crowd.chain([bidder("last", "1000").bids("shoes", "1")])).await;
    cluster.sell("shoes", 10).await;
    let winning = diagnose(&cluster, "last").await.outbid_bids[0].winning_bid_micros;
    assert!(winning < micros("3.01"));
    cluster
        .put([bidder("last", "1000").with(Bid {
            keyword: "shoes".into(),
            bid_micros: winning,
            ..Default::default()
        })])
        .await;
    assert_eq!(cluster.show("shoes").await.unwrap().bidder_id, "last");
}
