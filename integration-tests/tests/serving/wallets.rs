//! A wallet is never overdrawn, a key counts once, and a statement adds up.

use allot_api::v1::*;
use allot_testkit::{BidderBuilder, TestCluster, bid, bidder, micros, query, winners};
use futures::future::join_all;
use tonic::Code;

async fn withdraw(cluster: &TestCluster, amount: &str, key: &str) -> Result<bool, Code> {
    let request = WithdrawFromWalletRequest {
        id: "w".into(),
        amount_micros: micros(amount),
        key: key.into(),
        ..Default::default()
    };
    cluster
        .admin()
        .withdraw_from_wallet(request)
        .await
        .map(|it| it.into_inner().repeated)
        .map_err(|it| it.code())
}

fn per_click(id: &str) -> BidderUpdate {
    let bid = Bid { click_rate_ppm: 100_000, ..bid("shoes", "2") };
    bidder(id, "100").billed_on(Billing::Click).with(bid).in_wallet("w")
}

#[tokio::test]
async fn racing_routers_spend_a_wallet_to_its_last_price_and_no_further() {
    let cluster = TestCluster::start(3).await;
    cluster.add_wallet("w", "100.5").await;
    let ids = (0..12).map(|it| format!("campaign {it}"));
    cluster.put(ids.map(|id| bidder(&id, "1000").bids("shoes", "1").in_wallet("w"))).await;
    let calls = (0..40).map(async |at| {
        let answers = cluster.routers[at % 2]
            .batch(vec![AllocateRequest { slots: 3, ..query("shoes") }; 5])
            .await;
        answers.into_iter().map(|it| it.unwrap().placements.len()).sum::<usize>()
    });
    assert_eq!(join_all(calls).await.into_iter().sum::<usize>(), 100);
    assert_eq!(cluster.wallet("w").await.balance_micros, micros("0.5"));
    assert_eq!(cluster.bidder("campaign 3").await.exclusion(), Exclusion::WalletEmpty);
}

#[tokio::test]
async fn one_auction_gives_a_wallet_only_the_slots_that_it_covers_together() {
    let cluster = TestCluster::start(2).await;
    cluster.add_wallet("w", "5").await;
    let member = |id, amount| bidder(id, "100").bids("shoes", amount).in_wallet("w");
    cluster
        .put([
            member("a", "4"),
            member("b", "3"),
            member("c", "1"),
            bidder("d", "100").bids("shoes", "2"),
        ])
        .await;

    let request = ExplainRequest { query: "shoes".into(), slots: 3, ..Default::default() };
    let explained = cluster.allocation().explain(request).await.unwrap().into_inner().bidders;
    let rows: Vec<_> =
        explained.iter().map(|it| (&*it.bidder_id, it.slot, it.exclusion())).collect();
    let eligible = Exclusion::Unspecified;
    assert_eq!(
        rows,
        [
            ("a", 1, eligible),
            ("d", 2, eligible),
            ("c", 3, eligible),
            ("b", 0, Exclusion::WalletEmpty)
        ]
    );
    let answer = cluster.allocate(AllocateRequest { slots: 3, ..query("shoes") }).await;
    assert_eq!(winners(&answer), [("a", micros("4")), ("d", micros("2")), ("c", micros("1"))]);
}

#[tokio::test]
async fn holds_count_against_a_wallet_and_late_clicks_stop_at_zero() {
    let cluster = TestCluster::start(2).await;
    cluster.add_wallet("w", "3").await;
    cluster.put([per_click("a"), per_click("b")]).await;
    let shown: Vec<_> = cluster
        .batch(vec![query("shoes"); 9])
        .await
        .into_iter()
        .flat_map(|it| it.unwrap().placements)
        .collect();
    assert_eq!((shown.len(), cluster.wallet("w").await.held_micros), (6, micros("1.2")));
    assert_eq!(withdraw(&cluster, "1.81", "out").await, Err(Code::FailedPrecondition));

    cluster.advance(3600).await;
    assert_eq!(cluster.wallet("w").await.held_micros, 0);
    assert_eq!(cluster.click(&shown[0]).await, (EventOutcome::Billed, micros("2")));
    assert_eq!(cluster.click(&shown[1]).await, (EventOutcome::PartlyBilled, micros("1")));
    assert_eq!(cluster.click(&shown[2]).await, (EventOutcome::PartlyBilled, 0));
    let unbilled: i64 = cluster.report().await.unwrap().iter().map(|it| it.unbilled_micros).sum();
    assert_eq!((cluster.wallet("w").await.balance_micros, unbilled), (0, micros("3")));

    assert!(cluster.show("shoes").await.is_none());
    cluster.credit("w", "2", "more").await.unwrap();
    assert!(cluster.show("shoes").await.is_some());
}

#[tokio::test]
async fn a_key_counts_once_and_never_for_another_amount() {
    let cluster = TestCluster::start(2).await;
    cluster.add_wallet("w", "1").await;
    let copies =
        join_all((0..8).map(|at| cluster.routers[at % 2].credit("w", "10", "payment"))).await;
    assert_eq!(copies.into_iter().filter(|it| !it.as_ref().unwrap().repeated).count(), 1);
    assert_eq!(cluster.credit("w", "11", "payment").await.unwrap_err().code(), Code::AlreadyExists);
    assert_eq!(withdraw(&cluster, "10", "payment").await, Err(Code::AlreadyExists));
    assert_eq!(
        [withdraw(&cluster, "11", "out").await, withdraw(&cluster, "11", "out").await],
        [Ok(false), Ok(true)]
    );

    cluster.advance(500 * 86_400).await;
    let restored = cluster.restored(3).await;
    assert!(restored.credit("w", "10", "payment").await.unwrap().repeated);
    assert_eq!(restored.wallet("w").await.balance_micros, 0);
}

#[tokio::test]
async fn what_is_wrong_with_a_call_is_named_and_changes_nothing() {
    let cluster = TestCluster::start(2).await;
    cluster.add_wallet("w", "1000000000000").await;
    for (id, amount, key, code, cause) in [
        ("x", "1", "k", Code::NotFound, "there is no wallet \"x\""),
        ("None", "1", "k", Code::InvalidArgument, "stands for no wallet"),
        ("w", "0", "k", Code::InvalidArgument, "the amount is zero"),
        ("w", "1", "", Code::InvalidArgument, "the key is empty"),
        ("w", "1", "k", Code::FailedPrecondition, "above the limit"),
    ] {
        let failure = cluster.credit(id, amount, key).await.unwrap_err();
        assert!(failure.code() == code && failure.message().contains(cause), "{failure:?}");
    }
    let bidders = vec![bidder("a", "1").in_wallet("w"), bidder("b", "1").in_wallet("misspelt")];
    let failure = cluster.admin().put_bidders(PutBiddersRequest { bidders }).await.unwrap_err();
    assert_eq!((failure.code(), cluster.wallet("w").await.bidder_count), (Code::NotFound, 0));
}

#[tokio::test]
async fn a_wallet_is_low_with_less_than_a_days_bills_while_a_bidder_is_active() {
    let cluster = TestCluster::start(1).await;
    cluster.add_wallet("w", "10").await;
    cluster.put([bidder("a", "100").bids("shoes", "1").in_wallet("w")]).await;
    let is_low = async || cluster.wallet("w").await.low;
    cluster.sell("shoes", 4).await;
    cluster.advance(86_400).await;
    assert!(!is_low().await);
    cluster.sell("shoes", 2).await;
    assert!(is_low().await);

    let set = |amount| PutWalletRequest {
        id: "w".into(),
        low_balance_micros: Some(micros(amount)),
        ..Default::default()
    };
    assert!(!cluster.admin().put_wallet(set("3")).await.unwrap().into_inner().wallet.unwrap().low);
    assert!(cluster.admin().put_wallet(set("4")).await.unwrap().into_inner().wallet.unwrap().low);
    cluster.put([BidderUpdate { paused: Some(true), ..bidder("a", "100") }]).await;
    assert!(!is_low().await);
}

#[tokio::test]
async fn a_statement_has_the_wallets_own_days_on_any_number_of_pages() {
    let cluster = TestCluster::start(1).await;
    let put = PutWalletRequest {
        id: "w".into(),
        time_zone: Some("asia/tokyo".into()),
        ..Default::default()
    };
    cluster.admin().put_wallet(put).await.unwrap();
    cluster.put([bidder("a", "100").bids("shoes", "1").in_wallet("w")]).await;
    let keys: Vec<_> = (0..1000).map(|it| it.to_string()).collect();
    for some in keys.chunks(100) {
        assert!(
            join_all(some.iter().map(|key| cluster.credit("w", "1", key)))
                .await
                .iter()
                .all(Result::is_ok)
        );
    }
    cluster.sell("shoes", 2).await;
    cluster.set_time("2026-03-01T15:00:00Z").await;
    cluster.sell("shoes", 3).await;

    let summary = async |first, last| {
        let it = cluster.statement("w", first, last).await.unwrap();
        assert_eq!(
            it.opening_balance_micros + it.lines.iter().map(|it| it.amount_micros).sum::<i64>(),
            it.closing_balance_micros
        );
        (
            it.opening_balance_micros / 1_000_000,
            it.lines.len(),
            it.closing_balance_micros / 1_000_000,
        )
    };
    assert_eq!(summary("", "").await, (0, 1002, 995));
    assert_eq!(summary("", "2026-02-28").await, (0, 0, 0));
    assert_eq!(summary("", "2026-03-01").await, (0, 1001, 998));
    assert_eq!(summary("2026-03-02", "").await, (998, 1, 995));
    assert_eq!(summary("2026-03-03", "").await, (995, 0, 995));
}
