//! An operator that fills wallets, refunds bidders and moves them between wallets, and a shop that
//! reports orders. Each repeats some of its calls, at any router.

use std::sync::Arc;
use std::time::Duration;

use allot_api::v1::*;
use fastrand::Rng;
use futures::future::join_all;
use tokio::time::timeout;

use super::load::Run;
use super::{Books, ClusterClient, Creation, EventReport, Market, Transfer, WalletCall};

const PATIENCE: Duration = Duration::from_secs(1);
/// About one ad of a high bidder.
const AD_MICROS: i64 = 750_000;

/// What the order of a placement is worth.
pub fn order_value(shown: &Placement) -> i64 {
    7 * shown.price_micros + 1
}

impl Run {
    /// Credits each under a key, which must be new after a wallet was lost.
    pub(super) async fn open_wallets(
        &self,
        ids: impl Iterator<Item = &String>,
        key: &str,
    ) -> Option<()> {
        for id in ids {
            let put = PutWalletRequest { id: id.clone(), ..Default::default() };
            self.client.wallet_call(0, WalletCall::Put(put)).await?;
            let ads = if self.market.rich_wallets.contains(id) { 1_000_000 } else { 4 };
            let first =
                self.new_transfer(StatementLineKind::Credit, id, key.into(), ads * AD_MICROS);
            self.transfer(0, first).await.then_some(())?;
        }
        Some(())
    }

    fn new_transfer(
        &self,
        kind: StatementLineKind,
        id: &str,
        key: String,
        micros: i64,
    ) -> Transfer {
        Transfer {
            kind,
            id: id.into(),
            key,
            micros,
            span: self.began.elapsed()..self.began.elapsed(),
            acknowledged: false,
        }
    }

    /// Says whether it was acknowledged.
    async fn transfer(&self, router: usize, transfer: Transfer) -> bool {
        let (Transfer { kind, id, key, micros: amount_micros, .. }, reason) =
            (transfer.clone(), String::new());
        let call = match kind {
            StatementLineKind::Credit => {
                WalletCall::Credit(CreditWalletRequest { id, amount_micros, key, reason })
            }
            StatementLineKind::Withdrawal => {
                WalletCall::Withdraw(WithdrawFromWalletRequest { id, amount_micros, key, reason })
            }
            _ => WalletCall::Refund(RefundRequest {
                bidder_id: id,
                amount_micros,
                key,
                reason,
                token: String::new(),
            }),
        };
        let at = {
            let transfers = &mut self.history().transfers;
            transfers.push(transfer);
            transfers.len() - 1
        };
        let acknowledged = self.client.wallet_call(router, call).await.is_some();
        let tried = &mut self.history().transfers[at];
        (tried.acknowledged, tried.span.end) = (acknowledged, self.began.elapsed());
        acknowledged
    }

    /// Mostly adds a few ads' worth, so that callers keep racing for the last one.
    pub(super) async fn move_money(self: Arc<Self>, mut random: Rng) {
        let prepaid: Vec<_> = self.market.sellers.iter().filter(|it| it.wallet.is_some()).collect();
        let mut keys = 0..;
        while self.rest(&mut random, 3 * self.intensity.rest).await {
            let seller = prepaid[random.usize(..prepaid.len())];
            let (kind, id, most_ads) =
                match (random.u8(..6), seller.wallet.as_ref().expect("it has one")) {
                    (0, wallet) => (StatementLineKind::Withdrawal, wallet, 1),
                    (1, _) => (StatementLineKind::Refund, &seller.id, 1),
                    (_, wallet) => (StatementLineKind::Credit, wallet, 5),
                };
            let key = format!("key {}", keys.next().expect("they go on for ever"));
            let transfer = self.new_transfer(kind, id, key, random.i64(1..=most_ads * AD_MICROS));
            for _ in 0..random.u8(1..=2) {
                timeout(PATIENCE, self.transfer(self.router(&mut random), transfer.clone()))
                    .await
                    .ok();
            }
        }
    }

    pub(super) async fn change_wallets(self: Arc<Self>, mut random: Rng) {
        let sellers: Vec<_> = self.market.sellers.iter().filter(|it| it.changes_wallets).collect();
        while self.rest(&mut random, Duration::from_secs(3)).await {
            let wallets = &self.market.rich_wallets;
            let wallet =
                Some(wallets.get(random.usize(..=wallets.len())).cloned().unwrap_or_default());
            let id = sellers[random.usize(..sellers.len())].id.clone();
            let put = self.client.put(
                self.router(&mut random),
                vec![BidderUpdate { id, wallet, ..Default::default() }],
            );
            // Some callers give up in the middle of the move.
            timeout([PATIENCE, PATIENCE / 30][random.usize(..2)], put).await.ok();
        }
    }

    /// Creates bidders in wallets, each in two at once now and then, and gives some calls up half way.
    pub(super) async fn create_bidders(self: Arc<Self>, mut random: Rng) {
        let wallets: Vec<_> = self.market.wallets().cloned().chain([String::new()]).collect();
        let mut count = 0;
        while self.rest(&mut random, Duration::from_secs(3)).await {
            // Some ids come again, whatever has become of them.
            count += usize::from(random.bool());
            let id = format!("{} new {count}", self.market.name);
            let creations = (0..random.usize(1..=2)).map(|_| {
                let wallet = Some(wallets[random.usize(..wallets.len())].clone());
                let update = BidderUpdate {
                    id: id.clone(),
                    daily_budget_micros: Some(1),
                    wallet,
                    ..Default::default()
                };
                let patience =
                    if random.bool() { PATIENCE } else { Duration::from_millis(random.u64(..25)) };
                timeout(patience, self.create(self.router(&mut random), vec![update]))
            });
            join_all(creations.collect::<Vec<_>>()).await;
        }
    }

    pub(super) async fn create(&self, router: usize, bidders: Vec<BidderUpdate>) -> Option<()> {
        let (start, ids) =
            (self.began.elapsed(), Vec::from_iter(bidders.iter().map(|update| update.id.clone())));
        self.client.put(router, bidders).await?;
        let span = start..self.began.elapsed();
        self.history()
            .creations
            .extend(ids.into_iter().map(|bidder| Creation { bidder, span: span.clone() }));
        Some(())
    }

    pub(super) async fn report_orders(
        &self,
        router: usize,
        shown: &[Placement],
        deadline: Duration,
    ) {
        let (kind, start) = (EventKind::Conversion, self.began.elapsed());
        let events = shown
            .iter()
            .map(|it| Event { value_micros: order_value(it), ..crate::event(kind, &it.token) });
        let results =
            self.client.report_events(router, events.collect(), deadline).await.unwrap_or_default();
        self.history().conversions.extend(shown.iter().enumerate().map(|(at, it)| {
            let result = results.get(at).copied().filter(|it| it.outcome() != EventOutcome::Retry);
            EventReport { shown: it.clone(), kind, span: start..self.began.elapsed(), result }
        }));
    }
}

/// The reports and the books as of one moment: a call that was in doubt may land between two reads.
pub(super) async fn read_books(
    client: &dyn ClusterClient,
    market: &Market,
) -> Option<(Vec<ReportRow>, Books)> {
    let days = async || {
        let rows = client.report(0, Breakdown::Unspecified).await?.into_iter();
        Some(rows.map(|row| ReportRow { held_micros: 0, ..row }).collect::<Vec<_>>())
    };
    let (rows, mut books) = (days().await?, Books::default());
    books.bidder_ids = client.bidder_ids(0).await?;
    for by in [Breakdown::Ad, Breakdown::Keyword, Breakdown::Hour, Breakdown::Wallet] {
        books.breakdowns.insert(by, client.report(0, by).await?);
    }
    for id in market.wallets() {
        let (balance, statement) = client.statement(0, id.clone()).await?;
        let is_steady = balance == statement.closing_balance_micros
            || client.statement(0, id.clone()).await? == (balance, statement.clone());
        books.wallets.insert(id.clone(), is_steady.then_some((balance, statement))?);
    }
    (days().await? == rows).then_some((rows, books))
}
