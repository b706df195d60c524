//! Turns a round's slots into one list of charges for each shard. No I/O, no clock.

use allot_auction::Micros;
use allot_wire::ShardId;
use allot_wire::pb::{Charge, Debt, Layout};

use super::book::Book;
use crate::query::{Due, Slot};

/// Where a slot's verdict will be.
#[derive(Clone, Copy, Debug)]
pub struct Ticket {
    pub shard: ShardId,
    pub charge: usize,
    /// Its place among the charge's showings.
    pub showing: u32,
}

pub struct Tally<'a> {
    book: &'a Book,
    layout: &'a Layout,
    pub charges: Vec<Vec<Charge>>,
    /// For each contender, the charge that its next showing can join.
    sums: Vec<Option<usize>>,
    has_sums: bool,
}

impl<'a> Tally<'a> {
    pub fn new(book: &'a Book, layout: &'a Layout) -> Self {
        let charges = vec![Vec::new(); layout.shards as usize];
        Self { book, layout, charges, sums: vec![None; book.contenders()], has_sums: false }
    }

    /// Call in the order of the auctions, so that the shard checks each showing in its turn.
    pub fn add(&mut self, slot: &Slot) -> Option<Ticket> {
        match &slot.due {
            Due::Nothing | Due::Lost => None,
            &Due::Summed { contender, cover } => {
                self.has_sums = true;
                let shard = self.book.shard_of(contender);
                let charges = &mut self.charges[shard.0];
                let charge = *self.sums[contender].get_or_insert_with(|| {
                    charges.push(self.book.empty_charge(contender));
                    charges.len() - 1
                });
                let showing = charges[charge].showings;
                add_showing(
                    &mut charges[charge],
                    Micros::clamped(slot.placement.expected_micros),
                    cover,
                );
                Some(Ticket { shard, charge, showing })
            }
            &Due::Keyed(Debt { revision, settings_version, needs_micros, key }) => {
                let bidder_id = slot.placement.bidder_id.clone();
                if self.has_sums
                    && let Some(contender) = self.book.position(&bidder_id)
                {
                    self.sums[contender] = None;
                }
                let shard = self.layout.owner_of_bidder(&bidder_id);
                self.charges[shard.0].push(Charge {
                    bidder_id,
                    revision,
                    settings_version,
                    amount_micros: slot.placement.expected_micros,
                    needs_micros,
                    showings: 1,
                    key,
                });
                Some(Ticket { shard, charge: self.charges[shard.0].len() - 1, showing: 0 })
            }
        }
    }
}

fn add_showing(charge: &mut Charge, amount: Micros, cover: Micros) {
    let before = Micros::clamped(charge.amount_micros);
    charge.needs_micros = charge.needs_micros.max(before.plus(cover.max(Micros::ONE)).get());
    charge.amount_micros = before.plus(amount).get();
    charge.showings += 1;
}
