//! Takes bidders to the shards of the wallets that they join, and back when they leave.

use std::collections::{BTreeMap, BTreeSet, HashSet};

use allot_api::v1::BidderUpdate;
use allot_protocol::pb::move_step::Kind as Step;
use allot_protocol::pb::{Ids, Layout, LocatedBidder, MovingBidder, read};
use allot_protocol::{MOVE_BYTES, Partition, ShardId};
use futures::future::try_join_all;
use tokio::time::Instant;
use tonic::Status;

use crate::Router;
use crate::locate::Located;

/// What a bidder and each of its bids are taken to be, on a shard of version 2, which does not say.
const BIDDER_BYTES: usize = 256;
const BID_BYTES: usize = 48;

impl Router {
    /// Wallets are never deleted, so what this finds stays true.
    pub(super) async fn check_wallets(&self, updates: &[BidderUpdate]) -> Result<(), Status> {
        let named: BTreeSet<_> =
            updates.iter().map(BidderUpdate::wallet).filter(|it| !it.is_empty()).collect();
        let since = Instant::now();
        loop {
            let (layout, mut by_shard) = (self.layout().await?, BTreeMap::<_, Ids>::new());
            for id in &named {
                by_shard
                    .entry(layout.owner(Partition::of_wallet(id)))
                    .or_default()
                    .ids
                    .push((*id).into());
            }
            let checks = by_shard.into_iter().map(async |(shard, ids)| {
                self.read(shard, read::Kind::CheckWallets(ids)).await.map_err(|it| (shard, it))
            });
            match try_join_all(checks).await {
                Err((shard, failure)) if self.has_moved(shard, &failure, since).await? => {}
                checked => return checked.map(drop).map_err(|it| it.1),
            }
        }
    }

    /// Finds the bidders, and moves those that must change shards. It stops early if another move comes
    /// between. Gives where they are afterwards, and whether any move was made.
    pub(super) async fn move_to_wallets(
        &self,
        updates: &mut [BidderUpdate],
    ) -> Result<(Located, bool), Status> {
        // Shard 0 takes a move only if none has come since this layout. So then they are where they were found.
        let mut layout = Layout::clone(&*self.layout().await?);
        let before = self.locate(updates.iter().map(|it| it.id.as_str())).await?;
        let (mut has_moved, mut moved, mut checked) = (false, HashSet::new(), HashSet::new());
        for (shards, bidders) in moves_for(updates, &layout, &before) {
            if checked.insert(shards) {
                self.check_can_move(shards).await?;
            }
            let own = layout.move_of_bidders(shards, bidders);
            let planned =
                self.cluster.move_step(ShardId::FIRST, Step::Plan(own.clone())).await?.moves;
            let Some(the_move) = planned.into_iter().next() else { break };
            let ended = self.cluster.finish_planned_move(&the_move).await?;
            has_moved = true;
            if let Some(cause) = ended.cancelled.filter(|_| the_move == own) {
                return Err(Status::failed_precondition(cause));
            } else if the_move != own {
                break;
            }
            moved.extend(own.bidders.into_iter().map(|it| it.id));
            if ended.layout.epoch != the_move.epoch() {
                break;
            }
            layout = ended.layout;
        }
        if !has_moved {
            return Ok((before, false));
        }
        let after = self.locate(updates.iter().map(|it| it.id.as_str())).await?;
        // The move has raised their revisions, so that no other edit of the old one succeeds beside it.
        for update in updates.iter_mut().filter(|it| moved.contains(&it.id)) {
            if after.get(&update.id).is_some_and(|it| it.wallet == update.wallet()) {
                update.revision = update.revision.map(|it| it + u64::from(it > 0));
            }
        }
        Ok((after, true))
    }

    /// Where all the bidders that have a wallet are.
    pub(super) async fn wallet_bidders(&self) -> Result<Vec<LocatedBidder>, Status> {
        let results = self.read_all(read::Kind::WalletBidders(true)).await?;
        Ok(results.into_iter().flat_map(|it| it.located).collect())
    }
}

/// Each with its old and its new shard. A bidder that is not at the revision that its update names
/// stays, and has the update refused.
fn moves_for(
    updates: &[BidderUpdate],
    layout: &Layout,
    located: &Located,
) -> Vec<([ShardId; 2], Vec<MovingBidder>)> {
    let mut by_shards = BTreeMap::<_, Vec<_>>::new();
    for BidderUpdate { id, wallet, revision, .. } in updates {
        let Some(found) = located.get(id) else { continue };
        let Some(wallet) = wallet.as_deref().or((found.revision == 0).then_some("")) else {
            continue;
        };
        let target = Partition::of_account(id, Some(wallet).filter(|it| !it.is_empty()));
        let shards = [located.partition(id), target].map(|it| layout.owner(it));
        if shards[0] != shards[1] && revision.is_none_or(|it| it == found.revision) {
            let [id, wallet, old_wallet] = [id, wallet, &found.wallet].map(String::from);
            let bidder = MovingBidder { id, wallet, revision: *revision, old_wallet };
            let bytes =
                (found.bytes as usize).max(BIDDER_BYTES + BID_BYTES * found.bid_count as usize);
            by_shards.entry(shards).or_default().push((bidder, bytes));
        }
    }
    let mut moves = Vec::new();
    for (shards, bidders) in by_shards {
        let mut rest = bidders.into_iter().peekable();
        while rest.peek().is_some() {
            let (mut some, mut work) = (Vec::new(), 0);
            while let Some((bidder, more)) =
                rest.next_if(|it| work == 0 || work + it.1 <= MOVE_BYTES)
            {
                some.push(bidder);
                work += more;
            }
            moves.push((shards, some));
        }
    }
    moves
}
