//! A shard's part in the recovery from the loss of another. The router's `recovery` has the steps.

use allot_protocol::pb::{ClusterIdentity, Join, MoveProgress, Rejection};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::Ledger;

impl Ledger {
    /// Call before a shard takes an identity. If that is its first and not the cluster's, others have
    /// served without it. A shard that is being added is not in its own layout yet.
    pub(crate) fn close_if_it_replaces_a_shard(&mut self, cluster: &ClusterIdentity) {
        let is_in_layout = self.layout().is_some_and(|layout| layout.shard < layout.shards);
        if self.version >= 3 && self.cluster.is_none() && cluster.epoch > 1 && is_in_layout {
            self.moves.is_recovering = true;
            self.fence(cluster.fence());
        }
    }

    /// What it says of moves then stays true, until it learns a layout of at least this epoch.
    pub(crate) fn fence(&mut self, epoch: u64) -> MoveProgress {
        self.finish_forgetting();
        self.moves.fence = self.moves.fence.max(epoch);
        MoveProgress { join: Some(self.introduction()), ..self.progress() }
    }

    /// The layout is that which its marks were found under.
    pub(crate) fn reopen(
        &mut self,
        Join { layout, header, traffic }: Join,
    ) -> Result<(), Rejection> {
        if !self.moves.is_recovering {
            return Ok(());
        }
        let epoch = layout.map_or(0, |layout| layout.epoch);
        if epoch < self.moves.fence || epoch > self.epoch() {
            return Err(Rejection::moved());
        }
        self.take_introduction(header.unwrap_or_default(), traffic.unwrap_or_default());
        self.moves.is_recovering = false;
        Ok(())
    }

    /// What the serials of a new account begin with. It differs after each loss of a shard, so the
    /// tokens of a bidder that was lost are not taken for those of the one that has its id now. It is a
    /// hash, because a restored cluster counts its losses anew.
    pub(crate) fn serial_generation(&self) -> u16 {
        let losses = self.layout().map_or(0, |layout| layout.generation());
        let cluster = self.cluster.as_ref().map_or(0, |cluster| cluster.id);
        let first = xxh3_64_with_seed(&[], cluster) >> 1;
        if losses == 0 {
            self.restored_generation
        } else {
            1 + ((first + losses) % u64::from(u16::MAX)) as u16
        }
    }
}
