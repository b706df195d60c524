//! Finds bidders that are not in the partitions of their ids, because they have wallets.
//!
//! No table says where they are, so every shard is asked. What is found is only a hint: a shard checks
//! that it owns a bidder before it does anything with it.

use std::sync::Arc;
use std::time::Duration;

use allot_protocol::Partition;
use allot_protocol::pb::{Ids, LocatedBidder, read};
use foldhash::{HashMap, HashSet};
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use tokio::time::Instant;

use crate::cluster::Cluster;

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
    /// It waits for no shard once all are found.
    pub async fn locate(
        self: &Arc<Self>,
        ids: impl Iterator<Item = &str>,
        limits: (Duration, Instant),
    ) -> Located {
        let ids: Vec<_> = ids.collect::<HashSet<_>>().into_iter().map(str::to_owned).collect();
        let ask = |shard| self.read(shard, read::Kind::Locate(Ids { ids: ids.clone() }), limits);
        let layout = self.layout();
        let shards = layout
            .iter()
            .flat_map(|layout| layout.shard_ids().filter(|it| layout.has_partitions(*it)));
        let (mut replies, mut located) =
            (shards.map(ask).collect::<FuturesUnordered<_>>(), Located::default());
        while let Some(reply) = replies.next().await {
            match reply {
                Ok(result) => located.extend(result.located),
                Err(cause) => located.failure = Some(cause),
            }
            if located.bidders.len() == ids.len() {
                return Located { failure: None, ..located };
            }
        }
        located
    }
}
