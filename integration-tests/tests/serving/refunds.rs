//! A refund counts once, and refills no daily budget.

use allot_api::v1::*;
use allot_testkit::{BidderBuilder, TestCluster, bidder, micros};
use tonic::Code;

async fn refund(cluster: &TestCluster, amount: &str, key: &str, token: &str) -> Result<bool, Code> {
    let [bidder_id, key, token, reason] = ["a", key, token, "click farm"].map(String::from);
    let request = RefundRequest { bidder_id, amount_micros: micros(amount), key, reason, token };
    cluster.admin().refund(request).await.map(|it| it.into_inner().repeated).map_err(|it| it.code())
}

#[tokio::test]
async fn a_refund_goes_to_the_wallet_and_the_lifetime_budget_and_not_to_the_day() {
    let cluster = TestCluster::start(2).await;
    cluster.add_wallet("w", "10").await;
    let limited = BidderUpdate { lifetime_budget_micros: Some(micros("3")), ..bidder("a", "3") };
    cluster.put([limited.bids("shoes", "1").in_wallet("w")]).await;
    assert_eq!(cluster.sell("shoes", 5).await, 3);
    assert_eq!(
        [refund(&cluster, "2", "k", "").await, refund(&cluster, "2", "k", "").await],
        [Ok(false), Ok(true)]
    );
    assert_eq!(refund(&cluster, "1", "k", "").await, Err(Code::AlreadyExists));
    assert_eq!(refund(&cluster, "1.000001", "too much", "").await, Err(Code::FailedPrecondition));

    assert_eq!(
        (cluster.sell("shoes", 5).await, cluster.wallet("w").await.balance_micros),
        (0, micros("9"))
    );
    let row = cluster.report().await.unwrap().remove(0);
    assert_eq!((row.billed_micros, row.refunded_micros), (micros("3"), micros("2")));
    cluster.advance(86_400).await;
    assert_eq!(cluster.sell("shoes", 5).await, 2);
}

#[tokio::test]
async fn a_click_is_refunded_once_weeks_later_whatever_the_key() {
    let cluster = TestCluster::start(2).await;
    cluster
        .put([
            bidder("a", "10").billed_on(Billing::Click).bids("shoes", "2"),
            bidder("b", "10").bids("socks", "1"),
        ])
        .await;
    let [first, second] =
        [cluster.show("shoes").await.unwrap(), cluster.show("shoes").await.unwrap()];
    let other = cluster.show("socks").await.unwrap();
    assert_eq!([cluster.click(&first).await.1, cluster.click(&second).await.1], [micros("2"); 2]);
    cluster.advance(20 * 86_400).await;

    for (amount, token) in [("2.01", &*first.token), ("1", &other.token), ("1", "forged")] {
        assert_eq!(refund(&cluster, amount, "k", token).await, Err(Code::InvalidArgument));
    }
    assert_eq!(refund(&cluster, "2", "k", &first.token).await, Ok(false));
    let cluster = cluster.restored(3).await;
    assert_eq!(refund(&cluster, "2", "k", &first.token).await, Ok(true));
    assert_eq!(refund(&cluster, "2", "other key", &first.token).await, Err(Code::AlreadyExists));
    assert_eq!(refund(&cluster, "2", "k", &second.token).await, Err(Code::AlreadyExists));

    let refunds = allot_net::pages::refunds(cluster.admin(), "a").await.unwrap();
    assert_eq!(
        Vec::from_iter(refunds.iter().map(|it| (&*it.day, &*it.reason))),
        [("2026-03-21", "click farm")]
    );
    let row = cluster.report_by(Breakdown::Keyword).await.unwrap().remove(1);
    assert_eq!(
        (&*row.day, &*row.keyword, row.refunded_micros),
        ("2026-03-21", "shoes", micros("2"))
    );
}
