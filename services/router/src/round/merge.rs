//! Step 2 of a round: runs its auctions in order on the shards' offers.

use std::time::Duration;

use allot_auction::{Award, Prices};
use tokio::task::yield_now;
use tokio::time::Instant;

use super::batch::{AuctionBatch, Undecided};
use super::moving::{Patience, Treatment};
use super::{Part, Round, open_queries};
use crate::deadlines::Deadlines;
use crate::query::{ChargeState, Query, Slot};

/// The merge lets the router's other tasks run after this much work, which is about a millisecond.
const STEPS_BETWEEN_YIELDS: usize = 1 << 19;

/// After this much, it leaves the other queries for another round, so that these are charged in time.
pub const MERGE_STEPS: usize = 16 << 20;

const PREFETCHED: usize = 16;
/// From its announcement, a move is expected to take no longer.
const MOVE_TIME: Duration = Duration::from_millis(500);

/// The first query that could not be decided: its part, and its place in that.
#[derive(Clone, Copy)]
pub struct Stop {
    pub part: usize,
    pub query: usize,
    pub cause: Undecided,
}

/// A query that is alone in its call and has one slot is decided as well after a refusal as before.
fn patience(deadlines: &Deadlines, is_alone: bool) -> Patience {
    match deadlines.last_score.saturating_duration_since(Instant::now()) {
        Duration::ZERO => Patience::None,
        time if time < MOVE_TIME || is_alone => Patience::Little,
        _ => Patience::Enough,
    }
}

impl Round {
    /// Runs the auctions in order. It stops at the first that cannot be decided. But in a shared
    /// round, a query that waits for a move stops only its own part, and is added to `waiting`.
    pub(super) async fn merge(
        &mut self,
        batch: &mut AuctionBatch,
        (partial, epoch): (bool, u64),
        waiting: &mut Vec<Stop>,
    ) -> Option<Stop> {
        let has_id = |query: &&mut Query| query.request_key().is_some();
        let keyed = open_queries(&mut self.parts).filter(has_id).map(|it| it.open_slots()).sum();
        let (mut numbers, mut awards, mut yielded) =
            (self.rounds.draw(keyed), Vec::new(), batch.steps());
        let last_start = self.parts.iter().map(|part| part.deadlines.last_start).min()?;
        let (mut has_time, mut slots) = (true, Vec::new());
        for (part, Part { queries, deadlines, order, .. }) in self.parts.iter_mut().enumerate() {
            let is_alone = self.is_shared
                && order.charges.is_none()
                && matches!(&queries[..], [only] if only.params.slots == 1);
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
                let is_id_moving = !batch.moving.is_empty()
                    && query.request_key().is_some_and(|it| batch.moving.has(it.partition()));
                let is_concerned =
                    is_id_moving || !batch.moving.is_empty() && batch.lists_moving_bidder(query);
                let treatment =
                    is_concerned.then(|| batch.moving.treatment(patience(deadlines, is_alone)));
                let is_left_out = treatment == Some(Treatment::LeaveOut);
                if treatment == Some(Treatment::Wait) {
                    let stop = Stop { part, query: place, cause: Undecided::Moving };
                    if !self.is_shared {
                        return Some(stop);
                    }
                    waiting.push(stop);
                    break;
                } else if is_left_out && is_id_moving {
                    query.fail_id_shard_down("a move of partitions has not finished");
                    continue;
                }
                let prices = match batch.auction(query, is_left_out, &mut awards) {
                    Ok(prices) => prices,
                    Err(Undecided::Failed) => {
                        query.fail_by_panic();
                        continue;
                    }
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
                            epoch,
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
                query.award(slots.drain(..), partial || is_left_out || prices == Prices::Stale);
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
