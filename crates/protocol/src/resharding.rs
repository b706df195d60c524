//! The moves that take a layout to another number of shards. They move as few partitions as they can.

use std::cmp::Reverse;

use allot_api::v1::ShardReplicas;

use crate::pb::{ClusterIdentity, Layout, Move, MoveUnderWay, MovingBidder, RemovedShard};
use crate::{PARTITIONS, Partition, ShardId};

/// Shards whose times are further apart than this hand nothing over, since a move takes the new
/// owner's time forward to the old owner's.
pub const TIMES_APART_SECONDS: i64 = 60;
/// A replica loads and indexes a move of this size in tens of milliseconds, and a part without a pause.
pub const MOVE_BYTES: usize = 256 << 10;
/// An epoch's bits above these rise with each recovery from the loss of a shard.
const MOVE_BITS: u32 = 32;

impl ClusterIdentity {
    /// An epoch beyond any that a shard can have known which was lost before this identity.
    pub fn fence(&self) -> u64 {
        self.epoch << MOVE_BITS
    }
}

impl Layout {
    /// It is 0 until a shard has been lost, and rises with each recovery.
    pub fn generation(&self) -> u64 {
        self.epoch >> MOVE_BITS
    }

    /// The same owners at a later epoch, which ends every move that began from an earlier one.
    pub fn at_epoch(&self, epoch: u64) -> Self {
        let founding_shards = if self.epoch == 0 { self.shards } else { self.founding_shards };
        Self { epoch, founding_shards, ..self.clone() }
    }
    /// For each shard: the partitions that it has beyond its share among `goal` shards.
    fn surpluses(&self, goal: usize) -> Vec<isize> {
        let share =
            |shard: usize| if shard < goal { (PARTITIONS - shard).div_ceil(goal) } else { 0 };
        let mut surpluses: Vec<_> =
            (0..goal.max(self.shards as usize)).map(|shard| -(share(shard) as isize)).collect();
        self.owners.iter().for_each(|owner| surpluses[*owner as usize] += 1);
        surpluses
    }

    /// How many must move before `goal` shards share them evenly.
    pub fn partitions_to_move(&self, goal: usize) -> usize {
        self.surpluses(goal).into_iter().filter(|it| *it > 0).sum::<isize>() as usize
    }

    /// The next step towards the shards that are `wanted`, with at most so many partitions. The
    /// incarnation of a shard that it removes is the caller's to fill in.
    pub fn next_move(&self, wanted: &[ShardReplicas], most: usize) -> Option<Move> {
        let (goal, shards) = (wanted.len(), self.shards as usize);
        let mut after = self.at_next_epoch();
        let surpluses = self.surpluses(goal);
        let from = (0..shards).max_by_key(|shard| surpluses[*shard])?;
        let to = (0..goal).max_by_key(|shard| (-surpluses[*shard], Reverse(*shard)))?;
        let count = most.min(surpluses[from].min(-surpluses[to]).max(0) as usize);

        let (from, to, partitions) = if goal > shards {
            after.shards += 1;
            (0, 0, Vec::new())
        } else if count > 0 {
            let own =
                (0..PARTITIONS as u32).filter(|it| self.owners[*it as usize] as usize == from);
            (from, to, own.take(count).collect())
        } else if goal < shards {
            after.shards -= 1;
            after.removed.push(RemovedShard {
                shard: after.shards,
                epoch: after.epoch,
                incarnation: 0,
            });
            // One that never had a partition has nothing to hand over, and so need not be up.
            let last = shards - 1;
            (if self.last_move(ShardId(last)) > 0 { last } else { 0 }, 0, Vec::new())
        } else if self.goal != 0 {
            (0, 0, Vec::new())
        } else {
            return None;
        };

        partitions.iter().for_each(|it| after.owners[*it as usize] = to as u32);
        after.last_moves.resize(after.shards as usize, 0);
        if !partitions.is_empty() {
            (after.last_moves[from], after.last_moves[to]) = (after.epoch, after.epoch);
        }
        after.replicas.resize(after.shards as usize, ShardReplicas::default());
        after.replicas.iter_mut().zip(wanted).for_each(|(known, wanted)| known.clone_from(wanted));
        let is_done = after.shards as usize == goal && after.partitions_to_move(goal) == 0;
        after.goal = if is_done { 0 } else { goal as u32 };
        let (before, after) = (Some(self.clone()), Some(after));
        Some(Move { from: from as u32, to: to as u32, partitions, before, after, bidders: vec![] })
    }

    /// The move that takes some bidders to their new wallets' shard.
    pub fn move_of_bidders(
        &self,
        [from, to]: [ShardId; 2],
        mut bidders: Vec<MovingBidder>,
    ) -> Move {
        let mut after = self.at_next_epoch();
        after.last_moves.resize(after.shards as usize, 0);
        (after.last_moves[from.0], after.last_moves[to.0]) = (after.epoch, after.epoch);
        bidders.sort_unstable_by(|a, b| a.id.cmp(&b.id));
        let (before, after) = (Some(self.clone()), Some(after));
        Move { from: from.0 as u32, to: to.0 as u32, partitions: vec![], before, after, bidders }
    }

    fn at_next_epoch(&self) -> Self {
        self.at_epoch(self.epoch + 1)
    }
}

impl Move {
    pub fn epoch(&self) -> u64 {
        self.after.as_ref().map_or(0, |after| after.epoch)
    }

    pub fn is_whole(&self) -> bool {
        let both = self.before.as_ref().zip(self.after.as_ref());
        both.is_some_and(|(a, b)| a.is_whole() && b.is_whole() && a.epoch + 1 == b.epoch)
    }

    pub fn has(&self, partition: Partition) -> bool {
        self.partitions.binary_search(&partition.0.into()).is_ok()
    }

    pub fn bidder(&self, id: &str) -> Option<&MovingBidder> {
        self.bidders.binary_search_by(|it| it.id.as_str().cmp(id)).ok().map(|at| &self.bidders[at])
    }

    /// Whether a later layout proves that the new owner has adopted it. Ask as one of its two shards
    /// that has yet to learn that layout, since that one has had no part in a later move.
    pub fn is_adopted_in(&self, layout: &Layout, shard: ShardId) -> bool {
        if !self.hands_over() {
            return layout.removed.iter().any(|removed| removed.epoch == self.epoch());
        }
        let has_left = |partition: &u32| layout.owners.get(*partition as usize) != Some(&self.from);
        layout.last_move(shard) == self.epoch() && self.partitions.iter().all(has_left)
    }

    /// The layout that takes the place of `after` if the new owner refuses it.
    pub fn cancelled(&self) -> Option<Layout> {
        self.before.as_ref().map(Layout::at_next_epoch)
    }

    pub fn shards(&self) -> [ShardId; 2] {
        [self.from, self.to].map(|shard| ShardId(shard as usize))
    }

    /// Whether it hands over partitions or bidders.
    pub fn hands_over(&self) -> bool {
        !self.partitions.is_empty() || !self.bidders.is_empty()
    }

    /// The position in `Layout.removed`, from 1, of the shard that it removes.
    pub fn removal(&self) -> Option<u32> {
        self.after.as_ref()?.removal_after(ShardId(self.from as usize), self.epoch() - 1)
    }

    /// `None` if it hands over nothing.
    pub fn under_way(&self, frozen: bool) -> Option<MoveUnderWay> {
        let Self { from, to, ref partitions, .. } = *self;
        let (epoch, partitions) = (self.epoch(), partitions.clone());
        self.hands_over().then_some(MoveUnderWay { epoch, from, to, partitions, frozen })
    }
}

impl MoveUnderWay {
    pub fn shards(&self) -> [ShardId; 2] {
        [self.from, self.to].map(|shard| ShardId(shard as usize))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Also gives how many partitions were moved.
    fn resharded(mut layout: Layout, goal: usize, most_moves: usize) -> (Layout, usize) {
        let mut moved = 0;
        for _ in 0..most_moves {
            let Some(next) = layout.next_move(&vec![ShardReplicas::default(); goal], 50) else {
                break;
            };
            assert!(next.is_whole() && next.partitions.len() <= 50);
            moved += next.partitions.len();
            layout = next.after.unwrap();
        }
        (layout, moved)
    }

    #[test]
    fn only_the_last_shards_share_moves_and_all_end_even() {
        let mut layout = Layout::initial(ShardId(0), 3);
        for goal in [4, 5, 6, 7, 6, 5, 4, 3, 2, 1, 2] {
            let (last, announced) =
                (ShardId(goal.max(layout.shards as usize) - 1), layout.partitions_to_move(goal));
            let (had, moved) = (layout.partitions_of(last), resharded(layout, goal, 999));
            layout = moved.0;
            assert_eq!([moved.1, announced], [had.abs_diff(layout.partitions_of(last)); 2]);
            assert_eq!((layout.shards as usize, layout.goal), (goal, 0));
            assert!(
                layout
                    .shard_ids()
                    .all(|it| layout.partitions_of(it).abs_diff(PARTITIONS / goal) <= 1)
            );
        }
    }

    #[test]
    fn an_unfinished_reshard_can_be_taken_back() {
        for (goal, moves) in [(3, 1), (3, 4), (1, 4)] {
            let (half, _) = resharded(Layout::initial(ShardId(0), 2), goal, moves);
            assert_eq!(half.goal as usize, goal);
            let (back, _) = resharded(half, 2, 999);
            assert_eq!((back.shards, back.goal, back.partitions_of(ShardId(1))), (2, 0, 512));
        }
    }
}
