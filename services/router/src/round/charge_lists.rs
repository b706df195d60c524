//! Turns a round's slots into one list of charges for each shard. No I/O, no clock.

use allot_api::v1::Billing;
use allot_auction::Micros;
use allot_protocol::pb::{Charges, Layout, PendingCharge};
use allot_protocol::{Charge, CountedPlacement, ShardId};

use super::batch::AuctionBatch;
use crate::query::{ChargeState, Slot};

/// Where a slot's result will be.
#[derive(Clone, Copy, Debug)]
pub struct ChargeIndex {
    pub shard: ShardId,
    pub charge: u32,
    /// Its place among the charge's placements.
    pub placement: u32,
}

pub struct ChargeLists<'a> {
    batch: &'a AuctionBatch,
    layout: &'a Layout,
    charges: Vec<Vec<Charge<'a>>>,
    /// For each contender, the charge that its next placement can join. Empty until there is one.
    sums: Vec<Option<u32>>,
    /// The placements that are counted by their bids.
    counted: Vec<(ShardId, CountedPlacement)>,
}

impl<'a> ChargeLists<'a> {
    pub fn new(batch: &'a AuctionBatch, layout: &'a Layout) -> Self {
        let charges = vec![Vec::new(); layout.shards as usize];
        Self { batch, layout, charges, sums: Vec::new(), counted: Vec::new() }
    }

    /// Call in the order of the auctions, so that the shard checks each placement in its turn.
    pub fn add(&mut self, slot: &'a Slot) -> Option<ChargeIndex> {
        let index = self.charge(slot)?;
        if let Some(bid) = slot.counted_bid() {
            let is_billed = slot.placement.billing() == Billing::Allocation;
            let billed =
                Micros::clamped(if is_billed { slot.placement.expected_micros } else { 0 });
            let weight_ppm = slot.counting().weight_ppm;
            self.counted.push((
                index.shard,
                CountedPlacement { charge: index.charge, bid, weight_ppm, billed },
            ));
        }
        Some(index)
    }

    fn charge(&mut self, slot: &'a Slot) -> Option<ChargeIndex> {
        let amount = Micros::clamped(slot.placement.expected_micros);
        match slot.charge {
            ChargeState::Confirmed | ChargeState::Lost => None,
            ChargeState::Summed { contender, cover, counting } => {
                Some(self.add_to_sum(contender, amount, cover, counting.user))
            }
            ChargeState::Keyed(
                pending @ PendingCharge {
                    revision,
                    settings_version,
                    needs_micros,
                    key,
                    counting,
                    ..
                },
            ) => {
                let (bidder_id, needs) =
                    (&*slot.placement.bidder_id, Micros::clamped(needs_micros));
                if !self.sums.is_empty()
                    && let Some(contender) = self.batch.position(bidder_id)
                {
                    self.sums[contender] = None;
                }
                let Some((shard, removal)) = self.layout.shard_of_charge(bidder_id, &pending)
                else {
                    return Some(ChargeIndex {
                        shard: ShardId(self.charges.len()),
                        charge: 0,
                        placement: 0,
                    });
                };
                let charge = self.charges[shard.0].len() as u32;
                self.charges[shard.0].push(Charge {
                    bidder_id,
                    revision,
                    settings_version,
                    amount,
                    needs,
                    placements: 1,
                    key,
                    user: counting.map_or(0, |it| it.user),
                    removal,
                });
                Some(ChargeIndex { shard, charge, placement: 0 })
            }
        }
    }

    /// A placement with a `user` is a sum of its own, since its cap may refuse it alone. So is one that
    /// [needs to be](AuctionBatch::needs_own_charge).
    fn add_to_sum(
        &mut self,
        contender: usize,
        amount: Micros,
        cover: Micros,
        user: u64,
    ) -> ChargeIndex {
        self.sums.resize(self.batch.contenders(), None);
        let shard = self.batch.shard_of(contender);
        let charges = &mut self.charges[shard.0];
        let joins = user == 0 && !self.batch.needs_own_charge(contender, cover);
        let at = self.sums[contender].filter(|_| joins).unwrap_or_else(|| {
            charges.push(Charge { user, ..self.batch.empty_charge(contender) });
            charges.len() as u32 - 1
        });
        self.sums[contender] = joins.then_some(at);
        let sum = &mut charges[at as usize];
        sum.needs = sum.needs.max(sum.amount.plus(cover.max(Micros::ONE)));
        sum.amount = sum.amount.plus(amount);
        sum.placements += 1;
        ChargeIndex { shard, charge: at, placement: sum.placements - 1 }
    }

    /// By shard.
    pub fn finish(self) -> Vec<Charges> {
        let mut all: Vec<_> = self
            .charges
            .into_iter()
            .map(|it| Charges { epoch: self.layout.epoch, ..it.into_iter().collect() })
            .collect();
        for (shard, placement) in self.counted {
            if let Some(charges) = all.get_mut(shard.0) {
                charges.count_placement(placement);
            }
        }
        all
    }
}
