//! Step 2 of a round: runs its auctions in order on the shards' offers.

use allot_auction::{Award, Prices};
use tokio::task::yield_now;
use tokio::time::Instant;

use super::batch::{AuctionBatch, Undecided};
use super::{Part, Round, open_queries};
use crate::query::{ChargeState, Query, Slot};

/// The merge lets the router's other tasks run after this much work, which is about a millisecond.
const STEPS_BETWEEN_YIELDS: usize = 1 << 19;

/// After this much, it leaves the other queries for another round, so that these are charged in time.
pub const MERGE_STEPS: usize = 16 << 20;

const PREFETCHED: usize = 16;

/// The first query that could not be decided: its part, and its place in that.
#[derive(Clone, Copy)]
pub struct Stop {
    pub part: usize,
    pub query: usize,
    pub cause: Undecided,
}

impl Round {
    /// Runs the auctions in order. It stops at the first that cannot be decided.
    pub(super) async fn merge(&mut self, batch: &mut AuctionBatch, partial: bool) -> Option<Stop> {
        let has_id = |query: &&mut Query| query.request_key().is_some();
        let keyed = open_queries(&mut self.parts).filter(has_id).map(|it| it.open_slots()).sum();
        let (mut numbers, mut awards, mut yielded) =
            (self.rounds.draw(keyed), Vec::new(), batch.steps());
        let last_start = self.parts.iter().map(|part| part.deadlines.last_start).min()?;
        let (mut has_time, mut slots) = (true, Vec::new());
        for (part, Part { queries, .. }) in self.parts.iter_mut().enumerate() {
            for place in 0..queries.len() {
                if place % PREFETCHED == 0 {
                    batch.prefetch(&queries[place..queries.len().min(place + PREFETCHED)]);
                }
                let query = &mut queries[place];
                if query.is_answered() || query.open_slots() == 0 {
                    continue;
                }
                if !has_time {
                    return Some(Stop { part, query: place, cause: Undecided::OutOfTime });
                }
                let prices = match batch.auction(query, &mut awards) {
                    Ok(prices) => prices,
                    Err(cause) => {
                        if cause == Undecided::Unproven {
                            query.ask_for_more_offers();
                        }
                        return Some(Stop { part, query: place, cause });
                    }
                };
                let (has_id, has_rivals) = (query.request_key().is_some(), query.params.slots > 1);
                let slot = |award: &Award| Slot {
                    placement: batch.placement(award),
                    charge: match has_id.then(|| numbers.next()).flatten() {
                        Some(number) => ChargeState::Keyed(batch.pending_charge(
                            award,
                            number,
                            batch.counting(award, query),
                        )),
                        None => ChargeState::Summed {
                            contender: award.offer.contender,
                            cover: award.cover,
                            counting: batch.counting(award, query),
                        },
                    },
                    award: has_rivals.then(|| Box::new(*award)),
                };
                slots.extend(awards.iter().map(slot));
                query.award(slots.drain(..), partial || prices == Prices::Stale);
                if batch.steps() - yielded > STEPS_BETWEEN_YIELDS {
                    yielded = batch.steps();
                    yield_now().await;
                    has_time = yielded < MERGE_STEPS && Instant::now() < last_start;
                }
            }
        }
        None
    }
}
