//! Waits for the results of a round's charges, signs the tokens and answers each call as soon as it
//! can be.
//!
//! A shard that hangs holds up only the calls that it was to charge.

use std::collections::BTreeMap;
use std::sync::Arc;

use allot_api::v1::Billing;
use allot_protocol::pb::charge_result::Kind as ChargeResult;
use allot_protocol::pb::session_response::Kind as Reply;
use allot_protocol::pb::{
    ChargeResults, Charged, Claims, Outcome, Receipt, Refusal, TokenKey, outcome,
};
use allot_protocol::{Signer, name_of};
use allot_telemetry::Span;
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use tokio::time::{Instant, timeout_at};

use super::charge_lists::ChargeIndex;
use super::{Part, Rounds};
use crate::link::{Pending, RequestError};
use crate::metrics::Metrics;
use crate::query::{Slot, SlotOutcome};

/// A part whose charges have been sent.
pub struct ChargedPart {
    pub part: Part,
    /// One for each slot that was charged, in order.
    pub indexes: Vec<ChargeIndex>,
    pub span: Option<Span>,
}

/// One shard's reply to the round's charges.
enum ChargeReply {
    Waiting,
    Results {
        results: ChargeResults,
        refusals: BTreeMap<u32, Refusal>,
        signer: Box<Signer>,
        removed_keys: BTreeMap<u32, TokenKey>,
    },
    Failed(RequestError),
    /// The shard was left out of the round, so nothing was sent.
    Absent,
}

impl From<Result<Reply, RequestError>> for ChargeReply {
    fn from(reply: Result<Reply, RequestError>) -> Self {
        match reply {
            Ok(Reply::Outcome(Outcome {
                kind:
                    Some(outcome::Kind::Charged(Charged {
                        results: Some(results),
                        key: Some(key),
                        refusals,
                        removed_keys,
                    })),
            })) => {
                Self::Results { results, refusals, removed_keys, signer: Signer::new(&key).into() }
            }
            Ok(_) => Self::Failed(RequestError::InDoubt),
            Err(error) => Self::Failed(error),
        }
    }
}

/// Each shard has its pending reply in `sent`, or none if nothing was sent.
pub async fn answer(mut parts: Vec<ChargedPart>, sent: Vec<Option<Pending>>, rounds: &Arc<Rounds>) {
    let at_first =
        |sent: &Option<_>| if sent.is_some() { ChargeReply::Waiting } else { ChargeReply::Absent };
    let mut replies: Vec<_> = sent.iter().map(at_first).collect();
    let mut pending: FuturesUnordered<_> = (sent.into_iter().enumerate())
        .filter_map(|(shard, pending)| Some((shard, pending?)))
        .map(|(shard, pending)| async move { (shard, pending.reply().await) })
        .collect();
    loop {
        let now = Instant::now();
        let waits = |index: &ChargeIndex| matches!(replies[index.shard.0], ChargeReply::Waiting);
        let done =
            |it: &mut ChargedPart| !it.indexes.iter().any(waits) || now >= it.part.settle_by();
        let mut unfinished = Vec::new();
        for charged in parts.extract_if(.., done).collect::<Vec<_>>() {
            let mut part = charged.settle(&mut replies, now, &rounds.metrics);
            unfinished.extend(part.deliver_answers().then_some(part));
        }
        if !unfinished.is_empty() {
            rounds.start_round(unfinished);
        }
        let Some(soonest) = parts.iter().map(|it| it.part.settle_by()).min() else { return };
        if let Ok(Some((shard, reply))) = timeout_at(soonest, pending.next()).await {
            replies[shard] = reply.into();
        }
    }
}

impl ChargedPart {
    /// Gives each slot the outcome of its charge, and ends the span.
    fn settle(self, replies: &mut [ChargeReply], now: Instant, metrics: &Metrics) -> Part {
        let Self { mut part, indexes, span } = self;
        let may_retry = now < part.deadlines.last_start;
        let (mut indexes, mut first_refusal) = (indexes.into_iter(), None);
        for query in part.charging() {
            query.settle(|slot| {
                let index = indexes.next().expect("each slot that was charged has an index");
                match replies[index.shard.0].outcome(index, slot) {
                    SlotOutcome::InDoubt if !may_retry => SlotOutcome::Unknowable,
                    SlotOutcome::Refused(refusal) => {
                        metrics.count_refusals(refusal.reason(), 1);
                        first_refusal.get_or_insert_with(|| refusal.clone());
                        SlotOutcome::Refused(refusal)
                    }
                    outcome => outcome,
                }
            });
        }
        if let Some((mut span, refusal)) = span.zip(first_refusal) {
            span.set("allot.refusal.reason", name_of(refusal.reason()));
            span.set("allot.refusal.message", refusal.message);
        }
        part
    }
}

impl ChargeReply {
    fn outcome(&mut self, index: ChargeIndex, slot: &mut Slot) -> SlotOutcome {
        match self {
            Self::Results { results, refusals, signer, removed_keys } => {
                match results.get(index.charge as usize) {
                    Some(ChargeResult::Receipt(first)) => {
                        let serial = first.serial + u64::from(index.placement);
                        let mut other = removed_keys.get(&index.charge).map(Signer::new);
                        SlotOutcome::Confirmed {
                            token: sign(
                                other.as_mut().unwrap_or(signer),
                                slot,
                                Receipt { serial, ..first },
                            ),
                        }
                    }
                    Some(ChargeResult::Refused(_)) => SlotOutcome::Refused(
                        refusals.get(&index.charge).cloned().unwrap_or_default(),
                    ),
                    Some(ChargeResult::Expired(_)) | None => SlotOutcome::Unknowable,
                }
            }
            Self::Failed(RequestError::NotDone) => SlotOutcome::NotDone,
            Self::Failed(RequestError::InDoubt) => SlotOutcome::InDoubt,
            Self::Waiting | Self::Absent => SlotOutcome::Unknowable,
        }
    }
}

/// The claims borrow the placement's bidder id, which spares a copy of it.
fn sign(signer: &mut Signer, slot: &mut Slot, receipt: Receipt) -> String {
    let (bid, counting, placement) =
        (slot.counted_bid().unwrap_or(0), slot.counting(), &mut slot.placement);
    let holds = placement.billing() != Billing::Allocation;
    let mut claims = Claims {
        key_id: 0,
        bidder_id: std::mem::take(&mut placement.bidder_id),
        billing: placement.billing,
        price_micros: placement.price_micros,
        held_micros: if holds { placement.expected_micros } else { 0 },
        receipt: Some(receipt),
        bid,
        learned: counting.weight_ppm > 0,
        wallet_partition: counting.wallet_partition,
    };
    let token = signer.sign(&mut claims);
    placement.bidder_id = claims.bidder_id;
    token
}
