//! Judges a cluster that a backup was restored to.
//!
//! It must have all that was acknowledged before the backup began, and nothing that was asked for after
//! the backup ended. It must take every token of the old cluster, and know each bidder's place.

use std::collections::BTreeMap;
use std::time::Duration;

use allot_api::v1::{EventOutcome, FailureReason, Placement, PutWalletRequest};

use super::business::read_books;
use super::check::{check_list, check_money};
use super::load::{billed_kind, persist};
use super::{ClusterClient, History, Ledgers, Market, Span, Violation, WalletCall};

const DEADLINE: Duration = Duration::from_secs(5);
const EVENTS_PER_CALL: usize = 500;

#[derive(Clone, Debug)]
pub struct Restored {
    /// When the backup was taken.
    pub backup: Span,
    pub ledgers: Ledgers,
    /// By token: its placement, and what the restored cluster has made of its event.
    pub events: BTreeMap<String, (Placement, EventOutcome)>,
    /// After every bidder has been put again without its wallet.
    pub bidder_ids: Vec<String>,
}

impl Restored {
    /// `history` is that of the old cluster.
    pub async fn read(
        client: &dyn ClusterClient,
        market: &Market,
        history: &History,
        backup: Span,
    ) -> Result<Self, Violation> {
        let read = async || {
            // The backup may be from between the loss of a wallet and its import.
            for id in market.wallets() {
                let put = PutWalletRequest { id: id.clone(), ..Default::default() };
                client.wallet_call(0, WalletCall::Put(put)).await?;
            }
            read_books(client, market).await
        };
        let (rows, books) = persist("reading a restored cluster", read).await?;

        let shown = history.events.iter().map(|report| (&report.shown.token, &report.shown));
        let (shown, mut events) =
            (Vec::from_iter(BTreeMap::from_iter(shown).into_values()), BTreeMap::new());
        for some in shown.chunks(EVENTS_PER_CALL) {
            let sent = some.iter().map(|shown| crate::event(billed_kind(shown), &shown.token));
            let results = client.report_events(0, sent.collect(), DEADLINE).await;
            let results =
                results.ok_or(Violation::NoService { doing: "billing in a restored cluster" })?;
            for (shown, result) in some.iter().zip(results) {
                events.insert(shown.token.clone(), ((*shown).clone(), result.outcome()));
            }
        }
        let put_again = async || {
            let budget = |id: &String| crate::bidder(id, "1");
            client.put(0, books.bidder_ids.iter().map(budget).collect()).await?;
            client.bidder_ids(0).await
        };
        let bidder_ids = persist("editing in a restored cluster", put_again).await?;
        Ok(Self {
            backup,
            ledgers: Ledgers { rows, books, ..Ledgers::default() },
            events,
            bidder_ids,
        })
    }

    pub fn check(&self, market: &Market, history: &History) -> Result<(), Violation> {
        let before = as_of(history, &self.backup);
        let checked = check_money(market, &before, &self.ledgers).map(drop);
        let checked = checked.and_then(|()| check_list(&before, &self.bidder_ids));
        checked
            .and_then(|()| self.check_events(history, &before))
            .map_err(|violation| Violation::AfterRestore(violation.into()))
    }

    fn check_events(&self, history: &History, before: &History) -> Result<(), Violation> {
        let is_ever_lost =
            |shown: &Placement| history.may_be_lost(&shown.bidder_id, Duration::ZERO);
        for (shown, outcome) in self.events.values().filter(|(shown, _)| !is_ever_lost(shown)) {
            if matches!(outcome, EventOutcome::Invalid | EventOutcome::Retry) {
                return Err(Violation::WrongEventOutcome {
                    bidder: shown.bidder_id.clone(),
                    outcome: *outcome,
                });
            }
        }
        let bills = |outcome| matches!(outcome, EventOutcome::Billed | EventOutcome::PartlyBilled);
        for report in before.events.iter().filter(|report| !is_ever_lost(&report.shown)) {
            if report.result.is_some_and(|result| bills(result.outcome()))
                && bills(self.events[&report.shown.token].1)
            {
                return Err(Violation::BilledTwice { bidder: report.shown.bidder_id.clone() });
            }
        }
        Ok(())
    }
}

/// Leaves out the calls that began after a backup, and puts those in doubt that had not ended before it.
fn as_of(history: &History, backup: &Span) -> History {
    let mut history = history.clone();
    let (has_begun, is_open) =
        (|span: &Span| span.start <= backup.end, |span: &Span| span.end >= backup.start);
    history.attempts.retain(|attempt| has_begun(&attempt.span));
    for attempt in history.attempts.iter_mut().filter(|attempt| is_open(&attempt.span)) {
        attempt.result = Err(FailureReason::OutcomeUnknown);
    }
    for reports in [&mut history.events, &mut history.conversions] {
        reports.retain(|report| has_begun(&report.span));
        reports
            .iter_mut()
            .filter(|report| is_open(&report.span))
            .for_each(|report| report.result = None);
    }
    history.edits.retain(|edit| has_begun(&edit.span));
    history.edits.iter_mut().for_each(|edit| edit.acknowledged &= !is_open(&edit.span));
    history.transfers.retain(|transfer| has_begun(&transfer.span));
    history
        .transfers
        .iter_mut()
        .for_each(|transfer| transfer.acknowledged &= !is_open(&transfer.span));
    history.creations.retain(|creation| !is_open(&creation.span));
    history.losses.retain(|loss| has_begun(&loss.span));
    history
}
