//! The second half of a round: it records request ids, and then sends the charges, which is step 4.

use std::sync::Arc;

use allot_protocol::pb::session_request::Kind as Request;
use allot_protocol::pb::{Layout, command};
use tokio::time::Instant;

use super::answer::{ChargedPart, answer};
use super::batch::AuctionBatch;
use super::charge_lists::{ChargeIndex, ChargeLists};
use super::order::{OrderGuard, PreviousRound};
use super::record::record_ids;
use super::spans::StepSpans;
use super::{OpenSlots, Part, Rounds};
use crate::link::{Confirmation, Pending};
use crate::moves::Uncharged;
use crate::query::SlotOutcome;

/// Queries whose auctions have run.
pub struct ChargePhase {
    rounds: Arc<Rounds>,
    previous: PreviousRound,
    pub parts: Vec<Part>,
    pub batch: AuctionBatch,
    pub layout: Arc<Layout>,
    pub uncharged: Option<Uncharged>,
    /// By shard: whether it takes part.
    pub present: Vec<bool>,
    /// By shard: what goes with its charges, if the auctions spent its bidders' money.
    pub confirmations: Vec<Option<Confirmation>>,
    pub open_slots: Option<OpenSlots>,
}

impl ChargePhase {
    /// With no queries yet.
    pub fn new(rounds: &Arc<Rounds>, previous: PreviousRound, layout: Arc<Layout>) -> Self {
        let batch = AuctionBatch::empty(rounds.cluster.settings());
        let present = layout.shard_ids().map(|it| rounds.cluster.link(it).is_up()).collect();
        let (parts, confirmations, open_slots) = Default::default();
        Self {
            rounds: Arc::clone(rounds),
            previous,
            parts,
            batch,
            layout,
            uncharged: None,
            present,
            confirmations,
            open_slots,
        }
    }

    /// Keeps `permits` until the charges are sent.
    pub async fn run(mut self, permits: impl Send) {
        let layout = &*Arc::clone(&self.layout);
        record_ids(&self.rounds, &mut self.parts, layout).await;
        self.previous.charges().await;
        self.parts.retain_mut(Part::deliver_answers);
        self.withdraw_late_parts();

        let step = StepSpans::begin("charge", &self.parts);
        let (indexes, sent) = self.charge(layout, &step);
        self.parts.iter_mut().for_each(|part| part.order = OrderGuard::default());
        drop((permits, self.batch, self.uncharged));
        let parts = self.parts.into_iter().zip(indexes).zip(step.spans);
        let parts = parts.map(|((part, indexes), span)| ChargedPart { part, indexes, span });
        answer(parts.collect(), sent, &self.rounds).await;
    }

    /// Charges whose results nobody can wait for are not sent. Another round ends their queries.
    fn withdraw_late_parts(&mut self) {
        let now = Instant::now();
        let mut late: Vec<_> =
            self.parts.extract_if(.., |part| now >= part.deadlines.last_charge).collect();
        if !late.is_empty() {
            for part in &mut late {
                part.charging().for_each(|query| query.settle(|_| SlotOutcome::NotDone));
                part.order = OrderGuard::default();
            }
            self.rounds.start_round(late);
        }
    }

    /// Sends the charges. Gives each part's indexes, and each shard's reply if anything was sent.
    /// One more reply stands for the charges whose shard is not known yet.
    fn charge(
        &mut self,
        layout: &Layout,
        step: &StepSpans,
    ) -> (Vec<Vec<ChargeIndex>>, Vec<Option<Pending>>) {
        let mut lists = ChargeLists::new(&self.batch, layout);
        let indexes = self.parts.iter_mut().map(|part| {
            let slots = part.charging().flat_map(|query| &query.slots);
            slots.filter_map(|slot| lists.add(slot)).collect()
        });
        let indexes: Vec<_> = indexes.collect();
        let sent = layout.shard_ids().zip(lists.finish()).map(|(shard, charges)| {
            let link = self.rounds.cluster.link(shard);
            let any = charges.count > 0 && self.present[link.shard.0];
            let request = Request::Command(command::Kind::Charge(charges).into());
            let confirmation = self.confirmations.get_mut(link.shard.0).and_then(Option::take);
            any.then(|| link.send_confirming(request, &step.traceparents, confirmation))
        });
        (indexes, sent.chain([Some(Pending::NOT_SENT)]).collect())
    }
}
