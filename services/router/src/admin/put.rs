//! Creates and changes bidders, on the shards that own them.

use std::collections::{BTreeMap, HashSet};

use allot_api::v1::{BidderUpdate, PutBiddersRequest, PutBiddersResponse};
use allot_protocol::ShardId;
use allot_protocol::pb::session_request::Kind as Request;
use allot_protocol::pb::{Command, Creation, Layout, command, outcome, read};
use futures::future::join_all;
use prost::Message;
use tokio::time::Instant;
use tonic::{Code, Status};

use super::create::{NewBidders, may_create_elsewhere};
use super::{ENTRY_BYTES, LARGE_BYTES, off_thread_if_large};
use crate::Router;
use crate::admission::Units;
use crate::locate::Located;

impl Router {
    pub async fn put_bidders(
        &self,
        request: PutBiddersRequest,
    ) -> Result<PutBiddersResponse, Status> {
        let bytes = request.encoded_len();
        let _admission = self.admission.admit(Units::of_items(request.bidders.len(), bytes)?)?;
        let mut updates = request.bidders;
        let checked =
            off_thread_if_large(bytes, move || check_updates(&mut updates).map(|()| updates))
                .await?;
        let mut open = checked.map_err(Status::invalid_argument)?;
        self.check_wallets(&open).await?;

        // A shard checks one entry's updates as one. With several, none may start before all are.
        let mut is_unchecked =
            bytes <= ENTRY_BYTES && is_for_one_shard(&open, &*self.layout().await?);
        let mut located =
            if is_unchecked { Located::default() } else { self.validate(&open).await? };
        let mut new = self.reserve(&open, &mut located).await?;
        let (mut total, mut since) = (PutBiddersResponse::default(), Instant::now());
        // It goes round again for the bidders that are elsewhere, are moving, or must be moved.
        loop {
            let mut by_shard = by_shard(open.drain(..), &*self.layout().await?, &located);
            let puts = by_shard.iter_mut().map(|(shard, updates)| self.put(*shard, updates, &new));
            let results = join_all(puts).await;
            for ((shard, left), (put, result)) in by_shard.into_iter().zip(results) {
                if put != PutBiddersResponse::default() {
                    since = Instant::now();
                }
                (total.created, total.updated) =
                    (total.created + put.created, total.updated + put.updated);
                if let Err(failure) = result
                    && !self.has_moved(shard, &failure, since).await?
                {
                    return Err(failure);
                }
                open.extend(left);
            }
            if open.is_empty() {
                return Ok(total);
            } else if std::mem::take(&mut is_unchecked) {
                self.validate(&open).await?;
            }
            // Locating them opens the accounts of those that are reserved.
            new = NewBidders::default();
            match self.move_to_wallets(&mut open).await {
                Ok((found, has_moved)) => {
                    located = found;
                    since = if has_moved { Instant::now() } else { since };
                }
                // The recovery from a lost shard is ending all moves.
                Err(failure) if failure.code() == Code::Aborted => {}
                Err(failure) => return Err(failure),
            }
        }
    }

    /// Sends a shard its updates in entries that it can apply without a pause. One bidder's update
    /// is never cut. After a failure, `updates` has those that are left.
    async fn put(
        &self,
        shard: ShardId,
        updates: &mut Vec<BidderUpdate>,
        new: &NewBidders,
    ) -> (PutBiddersResponse, Result<(), Status>) {
        let (mut total, mut rest) =
            (PutBiddersResponse::default(), std::mem::take(updates).into_iter().peekable());
        while rest.peek().is_some() {
            let (mut bidders, mut bytes) = (Vec::new(), 0);
            while let Some(update) =
                rest.next_if(|it| bytes == 0 || bytes + it.encoded_len() <= ENTRY_BYTES)
            {
                bytes += update.encoded_len();
                bidders.push(update);
            }
            let _turn = match bytes > LARGE_BYTES {
                true => Some(self.cluster.link(shard).large_change.lock().await),
                false => None,
            };
            let request = Request::Command(new.command(bidders).into());
            match self.send_command(shard, &request).await {
                Ok(Some(outcome::Kind::Put(put))) => {
                    total.created += put.created;
                    total.updated += put.updated;
                }
                result => {
                    updates.extend(updates_of(request).into_iter().chain(rest));
                    return (total, result.and(Err(super::wrong_outcome())));
                }
            }
        }
        (total, Ok(()))
    }

    /// Asks the shards whether they would take the updates that depend on what they hold. Gives where it
    /// has had to look for their bidders.
    async fn validate(&self, updates: &[BidderUpdate]) -> Result<Located, Status> {
        let depends = |it: &&BidderUpdate| {
            it.must_exist
                || it.revision.is_some()
                || it.daily_budget_micros.is_none()
                || it.start_time.is_some() != it.end_time.is_some()
        };
        let terms = |it: &BidderUpdate| BidderUpdate { bids: None, ..it.clone() };
        let (asked, since) =
            (updates.iter().filter(depends).map(terms).collect::<Vec<_>>(), Instant::now());
        let mut located = Located::default();
        loop {
            let by_shard = by_shard(asked.iter().cloned(), &*self.layout().await?, &located);
            let checks = by_shard.into_iter().map(async |(shard, bidders)| {
                (shard, self.read(shard, read::Kind::Validate(PutBiddersRequest { bidders })).await)
            });
            let mut all_passed = true;
            for (shard, result) in join_all(checks).await {
                match result {
                    Ok(_) => {}
                    Err(failure) if self.has_moved(shard, &failure, since).await? => {
                        all_passed = false
                    }
                    Err(failure) => return Err(failure),
                }
            }
            if all_passed {
                return Ok(located);
            }
            located = self.locate(updates.iter().map(|update| update.id.as_str())).await?;
        }
    }
}

fn is_for_one_shard(updates: &[BidderUpdate], layout: &Layout) -> bool {
    let first = updates.first().map(|update| layout.owner_of_bidder(&update.id));
    updates.iter().all(|update| {
        Some(layout.owner_of_bidder(&update.id)) == first && !may_create_elsewhere(update, layout)
    })
}

fn by_shard(
    updates: impl Iterator<Item = BidderUpdate>,
    layout: &Layout,
    located: &Located,
) -> BTreeMap<ShardId, Vec<BidderUpdate>> {
    let mut by_shard = BTreeMap::<_, Vec<_>>::new();
    for update in updates {
        by_shard.entry(layout.owner(located.partition(&update.id))).or_default().push(update);
    }
    by_shard
}

fn updates_of(request: Request) -> Vec<BidderUpdate> {
    use command::Kind::{Create, Put};
    match request {
        Request::Command(Command {
            kind: Some(Put(put) | Create(Creation { put: Some(put), .. })),
        }) => put.bidders,
        _ => Vec::new(),
    }
}

fn check_updates(updates: &mut [BidderUpdate]) -> Result<(), String> {
    updates.iter_mut().try_for_each(allot_protocol::check_update)?;
    let mut ids = HashSet::new();
    let repeated = updates.iter().find(|update| !ids.insert(&update.id));
    repeated.map_or(Ok(()), |update| Err(format!("bidder {:?} is in the request twice", update.id)))
}
