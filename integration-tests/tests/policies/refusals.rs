use allot_api::v1::*;
use allot_testkit::{TestCluster, bidder};
use tonic::{Code, Status};

use crate::under;

#[track_caller]
fn assert_refused<T: std::fmt::Debug>(answer: Result<T, Status>, cause: &str) {
    let status = answer.unwrap_err();
    assert!(status.code() == Code::InvalidArgument && status.message().contains(cause), "{status}");
}

#[tokio::test]
async fn settings_plans_and_profiles_that_mean_nothing_are_refused() {
    let cluster = TestCluster::start(2).await;
    let (mut admin, none) = (cluster.admin(), UpdateSettingsRequest::default());
    let priced = |policy, pricing: Pricing| UpdateSettingsRequest {
        pricing: pricing.into(),
        ..under(policy)
    };
    for (change, cause) in [
        (priced(Policy::Slabs, Pricing::Gsp), "proportional"),
        (priced(Policy::Forecast, Pricing::NextBid), "first pricing"),
        (UpdateSettingsRequest { slabs: Some(0), ..none }, "slabs"),
        (UpdateSettingsRequest { representatives: Some(0), ..none }, "representatives"),
        (UpdateSettingsRequest { trust_percent: Some(99), ..none }, "trust"),
    ] {
        assert_refused(admin.update_settings(change).await, cause);
    }
    for (traffic, cause) in [(vec![1; 5], "divides 96"), (vec![0; 24], "no traffic")] {
        assert_refused(admin.set_profile(SetProfileRequest { traffic }).await, cause);
    }
    let planned = |query: &str, shares: &[u32]| PlannedQuery {
        query: query.into(),
        shares: shares
            .iter()
            .map(|&share_ppm| PlannedShare { bidder_id: "a".into(), share_ppm })
            .collect(),
    };
    for (queries, cause) in [
        (vec![planned("q", &[u32::MAX])], "more than the whole"),
        (vec![planned("q", &[1, 1])], "two shares"),
        (vec![planned("q", &[1]), planned(" Q", &[1])], "twice"),
    ] {
        assert_refused(admin.put_plan(PutPlanRequest { queries }).await, cause);
    }
    let unknown = admin.put_plan(PutPlanRequest { queries: vec![planned("q", &[1])] }).await;
    assert_eq!(unknown.unwrap().get_ref().unknown_shares, 1);
    let bidders = vec![BidderUpdate { pacing: 9, ..bidder("a", "1") }];
    assert_refused(admin.put_bidders(PutBiddersRequest { bidders }).await, "pacing");
}
