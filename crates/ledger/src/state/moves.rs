//! What a shard owns, and its part in the move that is under way.

use allot_protocol::pb::{Layout, Move, Ownership};
use allot_protocol::{Partition, ShardId};

use super::Ledger;

impl Ledger {
    /// The move whose bidders are leaving, once they may no longer change here.
    pub(crate) fn frozen(&self) -> Option<&Move> {
        self.moves.leaving.as_ref().filter(|_| self.moves.leaving_parts > 0)
    }

    pub(crate) fn arriving(&self) -> Option<&Move> {
        self.moves.arrival.as_ref()?.r#move.as_ref()
    }

    /// Whether this shard may change what is in a partition. No two shards ever may at once.
    pub(crate) fn owns_partition(&self, partition: Partition) -> bool {
        self.has_partition(partition)
            && !self.moves.is_recovering
            && !self.frozen().is_some_and(|it| it.has(partition))
    }

    /// Whether the layout gives it to this shard.
    pub(crate) fn has_partition(&self, partition: Partition) -> bool {
        self.layout().is_some_and(|layout| layout.owner(partition).0 == layout.shard as usize)
    }

    /// Whether it replaces a lost shard, and has yet to learn what the others know.
    pub fn is_recovering(&self) -> bool {
        self.moves.is_recovering
    }

    /// Whether some parts of a move have come, and others have not.
    pub(crate) fn is_half_loaded(&self) -> bool {
        self.moves.arrival.as_ref().is_some_and(|arrival| !arrival.loaded)
    }

    /// The last move that it has frozen or adopted.
    pub(crate) fn last_move(&self) -> u64 {
        let adopted =
            self.layout().map_or(0, |layout| layout.last_move(ShardId(layout.shard as usize)));
        self.frozen().map_or(adopted, Move::epoch)
    }

    /// The partition that a bidder is in or would be created in, unless it is known to be elsewhere.
    fn partition_of(&self, bidder_id: &str) -> Option<Partition> {
        match self.accounts.find(bidder_id) {
            Some(bidder) => Some(self.accounts[bidder].partition()),
            None => (!self.wallet_marks.contains_key(bidder_id))
                .then(|| Partition::of_bidder(bidder_id)),
        }
    }

    /// Whether this shard may change or create a bidder. No two shards ever may at once.
    pub(crate) fn owns(&self, bidder_id: &str) -> bool {
        let mut moves = self.frozen().into_iter().chain(self.arriving());
        self.partition_of(bidder_id).is_some_and(|it| self.owns_partition(it))
            && moves.all(|it| it.bidder(bidder_id).is_none())
    }

    /// Whether bidders or wallets are between this shard and another.
    pub(crate) fn is_handing_over(&self) -> bool {
        self.frozen().or(self.arriving()).is_some_and(Move::hands_over)
    }

    /// The same for a bidder that has an account here, which is quicker.
    #[inline]
    pub(crate) fn owns_account(&self, bidder_id: &str) -> bool {
        self.moves.leaving_parts == 0 && self.moves.arrival.is_none() || self.owns(bidder_id)
    }

    /// Whether a bidder is about to leave, is leaving, or is arriving.
    pub fn is_moving(&self, bidder_id: &str) -> bool {
        let mut moves = self.moves.leaving.iter().chain(self.arriving());
        let partition = self.partition_of(bidder_id);
        moves.any(|it| it.bidder(bidder_id).is_some() || partition.is_some_and(|own| it.has(own)))
    }

    /// The epoch of a move from here that is announced, and not yet frozen.
    pub fn announced_move(&self) -> Option<u64> {
        self.moves.leaving.as_ref().filter(|_| self.frozen().is_none()).map(Move::epoch)
    }

    /// The layout that it is to learn, once it has forgotten all the bidders that have left.
    pub fn adopted_layout(&self) -> Option<&Layout> {
        self.moves.slices.as_ref()?.adopted.as_ref()
    }

    /// The epoch of a move to here whose parts are all loaded, and which it has yet to adopt.
    pub fn loaded_move(&self) -> Option<u64> {
        self.arriving().filter(|_| !self.is_half_loaded()).map(Move::epoch)
    }

    /// Whether it has all that a move brings, or has had.
    pub fn has_loaded(&self, epoch: u64) -> bool {
        self.epoch() >= epoch || self.loaded_move() == Some(epoch)
    }

    /// That of the layout which it last joined, or 0.
    pub fn joined_epoch(&self) -> u64 {
        self.moves.joined_epoch
    }

    pub(crate) fn epoch(&self) -> u64 {
        self.layout().map_or(0, |layout| layout.epoch)
    }

    /// What to tell a router whose layout has some epoch.
    pub fn ownership(&self, routers_epoch: u64) -> Option<Ownership> {
        let layout = self.layout()?;
        let leaving =
            self.moves.leaving.as_ref().and_then(|it| it.under_way(self.frozen().is_some()));
        let under_way = leaving.or_else(|| self.arriving()?.under_way(true));
        let planned_move =
            self.moves.planned.as_ref().filter(|it| !it.bidders.is_empty()).map_or(0, Move::epoch);
        (layout.epoch > 0 || under_way.is_some() || planned_move > 0).then(|| Ownership {
            planned_move,
            epoch: layout.epoch,
            layout: (layout.epoch > routers_epoch).then(|| layout.clone()),
            last_move: self.last_move(),
            under_way,
        })
    }
}
