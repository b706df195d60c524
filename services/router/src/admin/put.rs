//! Creates and changes bidders, on the shards that own them.

use std::collections::HashSet;

use allot_api::v1::{BidderUpdate, PutBiddersRequest, PutBiddersResponse};
use allot_protocol::ShardId;
use allot_protocol::pb::session_request::Kind as Request;
use allot_protocol::pb::{Command, command, outcome, read};
use futures::future::join_all;
use prost::Message;
use tokio::time::Instant;
use tonic::Status;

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
        let (mut total, mut since) = (PutBiddersResponse::default(), Instant::now());
        let (mut located, mut is_first, mut is_valid) = (Located::default(), true, false);
        // It goes round again for the bidders that are elsewhere, are moving, or must be moved.
        loop {
            let layout = self.layout().await?;
            let mut by_shard = vec![Vec::new(); layout.shards as usize];
            open.drain(..)
                .for_each(|it| by_shard[layout.owner(located.partition(&it.id)).0].push(it));
            let mut by_shard: Vec<_> =
                layout.shard_ids().zip(by_shard).filter(|it| !it.1.is_empty()).collect();
            // A shard checks one entry's updates as one. With several, none may start before all are.
            let is_one_entry =
                std::mem::take(&mut is_first) && by_shard.len() <= 1 && bytes <= ENTRY_BYTES;
            let results = match is_valid || is_one_entry {
                true => {
                    join_all(by_shard.iter_mut().map(|(shard, all)| self.put(*shard, all))).await
                }
                false => join_all(by_shard.iter().map(|(shard, all)| self.validate(*shard, all)))
                    .await
                    .into_iter()
                    .map(|it| (PutBiddersResponse::default(), it))
                    .collect(),
            };
            let all_passed = results.iter().all(|it| it.1.is_ok());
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
            }
            is_valid |= all_passed;
            if !is_valid {
                located = self.locate(open.iter().map(|it| it.id.as_str())).await?;
            } else if !all_passed || open.iter().any(|it| !it.wallet().is_empty()) {
                let has_moved;
                (located, has_moved) = self.move_to_wallets(&mut open).await?;
                since = if has_moved { Instant::now() } else { since };
            }
        }
    }

    /// Sends a shard its updates in entries that it can apply without a pause. One bidder's update
    /// is never cut. After a failure, `updates` has those that are left.
    async fn put(
        &self,
        shard: ShardId,
        updates: &mut Vec<BidderUpdate>,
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
            let request =
                Request::Command(command::Kind::Put(PutBiddersRequest { bidders }).into());
            match (self.send_command(shard, &request).await, request) {
                (Ok(Some(outcome::Kind::Put(put))), _) => {
                    total.created += put.created;
                    total.updated += put.updated;
                }
                (
                    Err(failure),
                    Request::Command(Command { kind: Some(command::Kind::Put(put)) }),
                ) => {
                    updates.extend(put.bidders.into_iter().chain(rest));
                    return (total, Err(failure));
                }
                _ => {}
            }
        }
        (total, Ok(()))
    }

    /// Asks a shard whether it would take the updates that depend on what it holds.
    async fn validate(&self, shard: ShardId, updates: &[BidderUpdate]) -> Result<(), Status> {
        let depends = |it: &&BidderUpdate| {
            it.must_exist
                || it.revision.is_some()
                || it.daily_budget_micros.is_none()
                || it.start_time.is_some() != it.end_time.is_some()
        };
        let terms = |it: &BidderUpdate| BidderUpdate { bids: None, ..it.clone() };
        let bidders: Vec<_> = updates.iter().filter(depends).map(terms).collect();
        if bidders.is_empty() {
            return Ok(());
        }
        self.read_accepted(shard, read::Kind::Validate(PutBiddersRequest { bidders }))
            .await
            .map(drop)
    }
}

fn check_updates(updates: &mut [BidderUpdate]) -> Result<(), String> {
    updates.iter_mut().try_for_each(allot_protocol::check_update)?;
    let mut ids = HashSet::new();
    let repeated = updates.iter().find(|update| !ids.insert(&update.id));
    repeated.map_or(Ok(()), |update| Err(format!("bidder {:?} is in the request twice", update.id)))
}
