//! Reserves the ids of bidders that are to be created on their wallets' shards. The ledger's
//! `apply/marks.rs` says why that is safe.

use std::collections::BTreeMap;

use allot_api::v1::{BidderUpdate, PutBiddersRequest};
use allot_protocol::Partition;
use allot_protocol::pb::{
    Creation, Layout, LocatedBidder, Reservation, Reservations, Reserved, command, outcome,
};
use foldhash::HashSet;
use futures::future::try_join_all;
use tonic::{Code, Status};

use crate::Router;
use crate::locate::Located;

/// The ids that one call has reserved.
#[derive(Default)]
pub struct NewBidders {
    /// Of a layout from before that.
    epoch: u64,
    ids: HashSet<String>,
}

impl NewBidders {
    /// The command that puts some bidders, and first creates those of them that are new.
    pub fn command(&self, bidders: Vec<BidderUpdate>) -> command::Kind {
        let new = bidders.iter().filter(|update| self.ids.contains(&update.id));
        let (reservations, put) =
            (new.map(reservation).collect::<Vec<_>>(), PutBiddersRequest { bidders });
        match reservations.is_empty() {
            true => command::Kind::Put(put),
            false => {
                command::Kind::Create(Creation { epoch: self.epoch, reservations, put: Some(put) })
            }
        }
    }
}

fn reservation(update: &BidderUpdate) -> Reservation {
    Reservation { bidder_id: update.id.clone(), wallet: update.wallet().into() }
}

/// Whether an update could create a bidder on another shard than that of its id.
pub fn may_create_elsewhere(update: &BidderUpdate, layout: &Layout) -> bool {
    !update.wallet().is_empty()
        && update.daily_budget_micros.is_some()
        && !update.must_exist
        && update.revision() == 0
        && layout.owner(Partition::of_wallet(update.wallet())) != layout.owner_of_bidder(&update.id)
}

impl Router {
    /// Also notes in `located` where to look first for the bidders that are new, or have a wallet already.
    pub(super) async fn reserve(
        &self,
        updates: &[BidderUpdate],
        located: &mut Located,
    ) -> Result<NewBidders, Status> {
        let (layout, mut by_shard) = (self.layout().await?, BTreeMap::<_, Reservations>::new());
        let candidates = updates.iter().filter(|update| may_create_elsewhere(update, &layout));
        for update in candidates.clone() {
            let own = by_shard.entry(layout.owner_of_bidder(&update.id)).or_default();
            own.reservations.push(reservation(update));
        }
        let asks = by_shard.into_iter().map(async |(shard, reservations)| {
            match self.command(shard, command::Kind::Reserve(reservations)).await {
                Ok(Some(outcome::Kind::Reserved(reserved))) => Ok(reserved),
                // Until an upgrade is finalized, a new bidder goes to its wallet by a move.
                Err(failure) if failure.code() == Code::FailedPrecondition => {
                    Ok(Reserved::default())
                }
                Err(failure) => Err(failure),
                Ok(_) => Err(super::wrong_outcome()),
            }
        });
        let (mut ids, mut marked) = (HashSet::default(), HashSet::default());
        for Reserved { new_ids, marked_ids } in try_join_all(asks).await? {
            ids.extend(new_ids);
            marked.extend(marked_ids);
        }
        let is_away =
            |id: &String| ids.contains(id) || marked.contains(id) && located.get(id).is_none();
        let away = candidates.filter(|update| is_away(&update.id)).map(|update| LocatedBidder {
            id: update.id.clone(),
            wallet: update.wallet().into(),
            ..LocatedBidder::default()
        });
        located.extend(away.collect());
        Ok(NewBidders { epoch: layout.epoch, ids })
    }
}
