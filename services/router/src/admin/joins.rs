//! Takes bidders to the shards of the wallets that they join, and back when they leave.

use std::collections::{BTreeMap, BTreeSet, HashSet};

use allot_api::v1::BidderUpdate;
use allot_protocol::pb::move_step::Kind as Step;
use allot_protocol::pb::{Ids, Layout, LocatedBidder, MovingBidder, WalletMarks, command, read};
use allot_protocol::{Partition, ShardId};
use futures::future::try_join_all;
use tokio::time::Instant;
use tonic::Status;

use crate::Router;
use crate::locate::Located;

/// The work of one move, in bids. A replica loads and indexes it in tens of milliseconds.
const MOVE_BIDS: usize = 5000;
/// A bidder is as much work as this many bids.
const BIDDER_BIDS: usize = 5;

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
                self.read_accepted(shard, read::Kind::CheckWallets(ids))
                    .await
                    .map_err(|it| (shard, it))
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
        let (mut has_moved, mut moved) = (false, HashSet::new());
        for (shards, bidders) in moves_for(updates, &layout, &before) {
            let own = layout.move_of_bidders(shards, bidders);
            let planned =
                self.cluster.move_step(ShardId::FIRST, Step::Plan(own.clone())).await?.moves;
            let Some(the_move) = planned.into_iter().next() else { break };
            self.cluster.finish_move(&the_move).await?;
            layout = the_move.after.clone().unwrap_or_default();
            self.cluster.move_step(ShardId::FIRST, Step::Learn(layout.clone())).await?;
            has_moved = true;
            if the_move != own {
                break;
            }
            moved.extend(own.bidders.into_iter().map(|it| it.id));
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

    /// A lost shard takes bidders with it that others have marks of, and marks of bidders that others have.
    pub(super) async fn repair_marks(&self) -> Result<(), Status> {
        self.between_moves(|layout| async move {
            let mut marks = vec![
                WalletMarks { epoch: layout.epoch, bidder_ids: Vec::new() };
                layout.shards as usize
            ];
            for bidder in self.wallet_bidders().await? {
                marks[layout.owner_of_bidder(&bidder.id).0].bidder_ids.push(bidder.id);
            }
            let own = layout.shard_ids().zip(marks).filter(|it| layout.has_partitions(it.0));
            try_join_all(own.map(async |(shard, marks)| {
                self.cluster.move_step(shard, Step::Learn(Layout::clone(&layout))).await?;
                self.command(shard, command::Kind::MarkWalletBidders(marks)).await
            }))
            .await
            .map(drop)
        })
        .await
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
            by_shards
                .entry(shards)
                .or_default()
                .push((bidder, BIDDER_BIDS + found.bid_count as usize));
        }
    }
    let mut moves = Vec::new();
    for (shards, bidders) in by_shards {
        let mut rest = bidders.into_iter().peekable();
        while rest.peek().is_some() {
            let (mut some, mut work) = (Vec::new(), 0);
            while let Some((bidder, more)) =
                rest.next_if(|it| work == 0 || work + it.1 <= MOVE_BIDS)
            {
                some.push(bidder);
                work += more;
            }
            moves.push((shards, some));
        }
    }
    moves
}
