//! A month of a marketplace, whose statements and reports must agree with what its callers saw.

use std::collections::BTreeMap;

use allot_api::v1::*;
use allot_testkit::{BidderBuilder, TestCluster, bid, bidder, event, micros, query, time};
use fastrand::Rng;

const WALLETS: [&str; 3] = ["Kite Ltd", "Boots & Co", "Tents"];
const KEYWORDS: [&str; 3] = ["shoes", "boots", "tents"];

/// A wallet's line: its day, its kind and its key.
type LineName = (String, StatementLineKind, String);

/// The books as the callers would keep them.
#[derive(Default)]
struct Seen {
    today: String,
    wallet_of: BTreeMap<String, &'static str>,
    lines: BTreeMap<&'static str, BTreeMap<LineName, i64>>,
    /// By bidder and day: placements, clicks, conversions, and micros billed, of orders and refunded.
    days: BTreeMap<(String, String), [i64; 6]>,
}

impl Seen {
    fn line(&mut self, wallet: &'static str, kind: StatementLineKind, key: &str, micros: i64) {
        if micros != 0 {
            let name = (self.today.clone(), kind, key.into());
            *self.lines.entry(wallet).or_default().entry(name).or_default() += micros;
        }
    }

    fn count(&mut self, bidder: &str, day: &str, more: [i64; 6]) {
        let figures = self.days.entry((bidder.into(), day.into())).or_default();
        figures.iter_mut().zip(more).for_each(|(sum, it)| *sum += it);
        self.line(self.wallet_of[bidder], StatementLineKind::Bills, "", -more[3]);
    }

    async fn credit(&mut self, cluster: &TestCluster, wallet: &'static str, amount: &str) {
        let key = format!("top-up {}", self.today);
        for router in &cluster.routers {
            router.credit(wallet, amount, &key).await.unwrap();
        }
        self.line(wallet, StatementLineKind::Credit, &key, micros(amount));
    }

    /// Gives the placements, each with its day.
    async fn serve(&mut self, cluster: &TestCluster, random: &mut Rng) -> Vec<(Placement, String)> {
        let router = random.usize(..2);
        let requests = (0..30).map(|at| AllocateRequest {
            slots: 2,
            request_id: format!("{} {at}", self.today),
            ..query(KEYWORDS[random.usize(..3)])
        });
        let answers = cluster.routers[router].batch(requests.collect()).await;
        let shown = answers.into_iter().flat_map(|it| it.unwrap().placements);
        let shown = shown.map(|it| {
            let (billed, today) = (
                if it.billing() == Billing::Allocation { it.price_micros } else { 0 },
                self.today.clone(),
            );
            self.count(&it.bidder_id, &today, [1, 0, 0, billed, 0, 0]);
            (it, today)
        });
        shown.collect()
    }

    /// Each is clicked twice and leads to an order. Gives those that were billed in full.
    async fn click(
        &mut self,
        cluster: &TestCluster,
        shown: &[(Placement, String)],
    ) -> Vec<Placement> {
        let events = shown.iter().flat_map(|(it, _)| {
            let order =
                Event { value_micros: micros("19.99"), ..event(EventKind::Conversion, &it.token) };
            [event(EventKind::Click, &it.token), event(EventKind::Click, &it.token), order]
        });
        let (results, mut billed) = (cluster.events(events.collect()).await, Vec::new());
        for ((placement, day), [click, again, order]) in shown.iter().zip(results.as_chunks().0) {
            assert_eq!((again.billed_micros, order.outcome()), (0, EventOutcome::Counted));
            self.count(
                &placement.bidder_id,
                day,
                [0, 1, 1, click.billed_micros, micros("19.99"), 0],
            );
            billed.extend((click.outcome() == EventOutcome::Billed).then(|| placement.clone()));
        }
        billed
    }
}

async fn open_market(cluster: &TestCluster, seen: &mut Seen) {
    let settings = UpdateSettingsRequest {
        pricing: Pricing::Gsp.into(),
        reserve_micros: Some(10_000),
        click_window_seconds: Some(4 * 86_400),
        ..Default::default()
    };
    cluster.configure(settings).await;
    for id in WALLETS {
        cluster
            .admin()
            .put_wallet(PutWalletRequest { id: id.into(), ..Default::default() })
            .await
            .unwrap();
    }
    let bidders = (0..9).map(|at| {
        let (id, billing) =
            (format!("campaign {at}"), [Billing::Click, Billing::Allocation][at % 2]);
        seen.wallet_of.insert(id.clone(), WALLETS[at / 3]);
        let on = |keyword| Bid {
            ad_id: format!("ad {at}"),
            click_rate_ppm: 300_000,
            ..bid(keyword, ["1.37", "0.41"][at % 2])
        };
        bidder(&id, "6")
            .billed_on(billing)
            .in_wallet(WALLETS[at / 3])
            .with(on(KEYWORDS[at % 3]))
            .with(on(KEYWORDS[(at + 1) % 3]))
    });
    cluster.put(bidders).await;
}

#[tokio::test]
async fn every_statement_of_a_month_agrees_with_what_the_callers_saw() {
    let (mut cluster, mut seen, mut random) =
        (TestCluster::with_replicas(2, 3).await, Seen::default(), Rng::with_seed(3));
    open_market(&cluster, &mut seen).await;
    let (mut unclicked, mut billed, mut dry_days) = (Vec::new(), Vec::<Placement>::new(), 0);
    for day in 1..=31 {
        seen.today = format!("2026-03-{day:02}");
        cluster.set_seconds(time(&format!("{}T12:00:00Z", seen.today))).await;
        for (wallet, (every, amount)) in
            WALLETS.into_iter().zip([(10, "150"), (7, "20.50"), (3, "7.000001")])
        {
            if day % every == 1 {
                seen.credit(&cluster, wallet, amount).await;
            }
        }
        match day {
            8 => {
                let Placement { bidder_id, price_micros, token, .. } = billed[0].clone();
                seen.count(&bidder_id, &seen.today.clone(), [0, 0, 0, 0, 0, price_micros]);
                seen.line(
                    seen.wallet_of[&bidder_id],
                    StatementLineKind::Refund,
                    "fraud",
                    price_micros,
                );
                let request = RefundRequest {
                    bidder_id,
                    amount_micros: price_micros,
                    key: "fraud".into(),
                    reason: "a bot".into(),
                    token,
                };
                for router in &cluster.routers {
                    router.admin().refund(request.clone()).await.unwrap();
                }
            }
            12 => {
                let leaders: Vec<_> =
                    cluster.status().await.into_iter().map(|it| it.leader).collect();
                for (name, _) in cluster
                    .local
                    .dialer
                    .moved
                    .iter()
                    .filter(|it| leaders.contains(it.0) || leaders.contains(it.1))
                {
                    cluster.local.stop_replica(name);
                }
                for router in &cluster.routers {
                    router
                        .until("others lead", |it| it.serving && !leaders.contains(&it.leader))
                        .await;
                }
            }
            17 => cluster.grow().await,
            22 => {
                cluster.put([bidder("campaign 8", "6").in_wallet(WALLETS[0])]).await;
                seen.wallet_of.insert("campaign 8".into(), WALLETS[0]);
            }
            _ => {}
        }
        let shown = seen.serve(&cluster, &mut random).await;
        // A click comes at once, or up to three days late.
        unclicked.extend(shown.into_iter().map(|it| (day + random.u8(..4), it)).step_by(3));
        let due: Vec<_> = unclicked.extract_if(.., |it| it.0 == day).map(|it| it.1).collect();
        billed.extend(seen.click(&cluster, &due).await);
        dry_days += usize::from(cluster.wallet(WALLETS[2]).await.balance_micros < micros("0.41"));
    }
    assert!(
        dry_days > 5 && billed.len() > 50,
        "{dry_days} days with an empty wallet, {} clicks",
        billed.len()
    );

    for (wallet, expected) in &seen.lines {
        let mut balance = 0;
        for (first, last) in [("2026-03-01", "2026-03-15"), ("2026-03-16", "2026-03-31")] {
            let statement = cluster.statement(wallet, first, last).await.unwrap();
            let lines: BTreeMap<_, _> = statement
                .lines
                .iter()
                .map(|it| ((it.day.clone(), it.kind(), it.key.clone()), it.amount_micros))
                .collect();
            let own = expected
                .clone()
                .into_iter()
                .filter(|((day, ..), _)| (first..=last).contains(&day.as_str()));
            assert_eq!((&lines, statement.lines.len()), (&own.collect(), lines.len()), "{wallet}");
            assert_eq!(statement.opening_balance_micros, balance);
            balance += lines.values().sum::<i64>();
            assert_eq!(statement.closing_balance_micros, balance);
        }
        assert_eq!(cluster.wallet(wallet).await.balance_micros, balance);
    }
    for by in [
        Breakdown::Unspecified,
        Breakdown::Ad,
        Breakdown::Keyword,
        Breakdown::Hour,
        Breakdown::Wallet,
    ] {
        let mut days = BTreeMap::<_, [i64; 6]>::new();
        for it in cluster.report_by(by).await.unwrap() {
            assert!(!it.unattributed, "{it:?}");
            let figures = [
                it.showings as i64,
                it.clicks as i64,
                it.conversions as i64,
                it.billed_micros,
                it.conversion_value_micros,
                it.refunded_micros,
            ];
            days.entry((it.bidder_id, it.day))
                .or_default()
                .iter_mut()
                .zip(figures)
                .for_each(|(sum, it)| *sum += it);
        }
        assert_eq!(days, seen.days, "{by:?}");
    }
}
