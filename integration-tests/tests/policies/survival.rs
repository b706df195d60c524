use allot_api::v1::*;
use allot_testkit::{BidderBuilder, Calls, TestCluster, bidder};

use crate::{explain, under};

const QUERIES: usize = 100;

/// Weights that have moved, a paced bidder, a profile, and a plan of more than one record.
async fn busy(cluster: &TestCluster) {
    let keywords = || (0..QUERIES).map(|number| number.to_string());
    let bidders = [("a", "2"), ("b", "1.9"), ("c", "1.8")].map(|(id, bid)| {
        keywords().fold(bidder(id, "1000"), |terms, keyword| terms.bids(&keyword, bid))
    });
    cluster.put(bidders).await;
    cluster.put([BidderUpdate { pacing: Pacing::Even.into(), ..bidder("c", "1000") }]).await;
    cluster.configure(under(Policy::Adaptive)).await;
    cluster.admin().set_profile(SetProfileRequest { traffic: vec![1, 2, 3] }).await.unwrap();
    cluster.admin().put_plan(plan(QUERIES)).await.unwrap();
    for _ in 0..3 {
        cluster.sell("0", 30).await;
        cluster.advance(180).await;
    }
    cluster.sell("0", 10).await;
}

fn plan(queries: usize) -> PutPlanRequest {
    let shares = vec![PlannedShare { bidder_id: "c".into(), share_ppm: 1_000_000 }];
    let planned =
        |number: usize| PlannedQuery { query: number.to_string(), shares: shares.clone() };
    PutPlanRequest { queries: (0..queries).map(planned).collect() }
}

async fn weights(calls: &Calls) -> Vec<(String, f64)> {
    explain(calls, "0").await.into_iter().map(|row| (row.bidder_id, row.weight)).collect()
}

async fn is_planned(calls: &Calls, query: usize) -> bool {
    explain(calls, &query.to_string()).await.iter().any(|row| row.planned)
}

#[tokio::test]
async fn a_new_leader_goes_on_with_the_weights_of_the_old() {
    let (steady, shaken) = tokio::join!(TestCluster::start(1), TestCluster::with_replicas(1, 3));
    let shard = shaken.until_whole().await.remove(0);
    tokio::join!(busy(&steady), busy(&shaken));
    let before = weights(&shaken).await;
    assert!(before.iter().all(|(_, weight)| *weight != 1.0), "{before:?}");

    let follower = shard.replicas.iter().find(|it| it.address != shard.leader).unwrap();
    shaken.lead(&follower.address).await;
    assert_eq!(weights(&shaken).await, before);
    tokio::join!(steady.advance(180), shaken.advance(180));
    assert_ne!(weights(&shaken).await, before);
    assert_eq!(weights(&shaken).await, weights(&steady).await);

    shaken.advance(24 * 3600).await;
    assert!(weights(&shaken).await.iter().all(|(_, weight)| *weight == 1.0));
}

#[tokio::test]
async fn weights_pacing_the_profile_and_the_plan_come_back_from_a_backup() {
    let old = TestCluster::start(2).await;
    busy(&old).await;
    let new = old.restored(3).await;
    tokio::join!(old.advance(180), new.advance(180));
    assert_eq!(weights(&new).await, weights(&old).await);
    assert_eq!(new.bidder("c").await.pacing(), Pacing::Even);
    let profile = new.admin().get_profile(GetProfileRequest {}).await.unwrap().into_inner();
    assert_eq!((profile.source(), profile.traffic[95]), (ProfileSource::Operator, 3));
    new.configure(under(Policy::Forecast)).await;
    assert!(is_planned(&new, 0).await && is_planned(&new, QUERIES - 1).await);

    // A shorter plan must leave none of the old one's records behind.
    new.admin().put_plan(plan(1)).await.unwrap();
    let newer = new.restored(1).await;
    assert!(is_planned(&newer, 0).await && !is_planned(&newer, QUERIES - 1).await);
}

#[tokio::test]
async fn a_profile_is_learned_from_a_whole_day_of_queries_sold_or_not() {
    let cluster = TestCluster::start(2).await;
    let profile = async |calls: &Calls| {
        calls.admin().get_profile(GetProfileRequest {}).await.unwrap().into_inner()
    };
    for hour in 0..24 {
        assert_eq!(profile(&cluster).await.source(), ProfileSource::Even);
        cluster.sell("nobody bids on this", if hour < 12 { 200 } else { 20 }).await;
        cluster.advance(3600).await;
    }
    // The day began at noon.
    let learned = profile(&cluster).await;
    assert_eq!(learned.source(), ProfileSource::Learned);
    assert_eq!(learned.traffic[48], 10 * learned.traffic[47]);
    assert_eq!(profile(&*cluster.restored(1).await).await, learned);
}
