//! Finds bidders that are not in the partitions of their ids, because they have wallets.
//!
//! No table says where they are, so every shard is asked. What is found is only a hint: a shard checks
//! that it owns a bidder before it does anything with it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use allot_protocol::Partition;
use allot_protocol::pb::session_request::Kind as Request;
use allot_protocol::pb::session_response::Kind as Reply;
use allot_protocol::pb::{
    Creation, Ids, Layout, LocatedBidder, Outcome, ReadResult, Reservation, command, outcome, read,
};
use foldhash::HashMap;
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use tokio::time::Instant;

use crate::cluster::Cluster;
use crate::moves::is_settled;

#[derive(Default)]
pub struct Located {
    bidders: HashMap<String, LocatedBidder>,
    /// Why some bidder may not have been found, other than that it is between two shards.
    pub failure: Option<String>,
}

impl Located {
    pub fn get(&self, id: &str) -> Option<&LocatedBidder> {
        self.bidders.get(id)
    }

    pub fn found_partition(&self, id: &str) -> Option<Partition> {
        Some(Partition::of_account(id, Some(&*self.get(id)?.wallet).filter(|it| !it.is_empty())))
    }

    /// That of its id, if it was not found.
    pub fn partition(&self, id: &str) -> Partition {
        self.found_partition(id).unwrap_or_else(|| Partition::of_bidder(id))
    }

    pub fn extend(&mut self, bidders: Vec<LocatedBidder>) {
        self.bidders.extend(bidders.into_iter().map(|it| (it.id.clone(), it)));
    }
}

impl Cluster {
    /// It waits for no shard once all are found. It finishes the creation of those that are only reserved.
    pub async fn locate(
        self: &Arc<Self>,
        ids: impl Iterator<Item = &str>,
        limits: (Duration, Instant),
    ) -> Located {
        let ids: Vec<_> = ids.collect::<BTreeSet<_>>().into_iter().map(str::to_owned).collect();
        let Some(layout) = self.layout() else { return Located::default() };
        let ask = async |shard| {
            (shard, self.read(shard, read::Kind::Locate(Ids { ids: ids.clone() }), limits).await)
        };
        let shards = layout.shard_ids().filter(|shard| layout.has_partitions(*shard));
        let (mut replies, mut located) =
            (shards.map(ask).collect::<FuturesUnordered<_>>(), Located::default());
        let (mut reservations, mut is_whole) = (Vec::new(), true);
        while let Some((shard, reply)) = replies.next().await {
            match reply {
                Ok(ReadResult { rejection: Some(rejection), .. }) => {
                    located.failure = Some(rejection.message)
                }
                Ok(result) => {
                    is_whole &= is_settled(&layout, shard, result.ownership.as_ref());
                    located.extend(result.located);
                    reservations.extend(result.reservations);
                }
                Err(cause) => located.failure = Some(cause),
            }
            if located.bidders.len() == ids.len() {
                return Located { failure: None, ..located };
            }
        }
        // Only then is a bidder that was not found sure not to exist.
        if is_whole && located.failure.is_none() {
            reservations.retain(|reserved| located.get(&reserved.bidder_id).is_none());
            located.extend(self.open_accounts(&layout, reservations, limits).await);
        }
        located
    }

    /// Gives those that it has opened. Somebody else may have filled them since.
    async fn open_accounts(
        &self,
        layout: &Layout,
        reservations: Vec<Reservation>,
        limits: (Duration, Instant),
    ) -> Vec<LocatedBidder> {
        let mut by_shard = BTreeMap::<_, Vec<_>>::new();
        for reserved in reservations {
            by_shard
                .entry(layout.owner(Partition::of_wallet(&reserved.wallet)))
                .or_default()
                .push(reserved);
        }
        let mut opened = Vec::new();
        for (shard, reservations) in by_shard {
            let creation =
                Creation { epoch: layout.epoch, reservations: reservations.clone(), put: None };
            let request = Request::Command(command::Kind::Create(creation).into());
            let response =
                self.within(shard, limits, self.link(shard).send_with_retry(&request, &[])).await;
            if let Some(Reply::Outcome(Outcome { kind: Some(outcome::Kind::Put(_)) })) =
                response.map(|response| response.reply)
            {
                opened.extend(reservations.into_iter().map(|Reservation { bidder_id, wallet }| {
                    LocatedBidder { id: bidder_id, wallet, ..LocatedBidder::default() }
                }));
            }
        }
        opened
    }
}
