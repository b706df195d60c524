//! A router: fans each query out to every shard, picks the global maximum and charges the winner.
//!
//! It holds nothing that a restart would miss. Calls wait in a queue while a round is out, and the
//! next round takes them all (`round`). What becomes of one query is in `query`, and one shard's
//! leader is followed by a `link`. The router reaches shards only through [`Network`] and reads
//! only Tokio's clock, so a simulator can run it.

mod admin;
mod call;
mod cluster;
mod events;
mod explain;
mod link;
mod meters;
mod network;
mod query;
mod queue;
mod round;
mod service;

use std::sync::Arc;

use allot_api::v1::{AllocateRequest, AllocateResult, Failure};
use allot_wire::{Clock, ClusterFile};
use tokio_util::sync::CancellationToken;

pub use crate::call::Caller;
use crate::cluster::Cluster;
pub use crate::network::{GrpcNetwork, Network};
use crate::queue::Queue;
pub use crate::service::serve;

/// A running router. Clones share it.
#[derive(Clone)]
pub struct Router {
    cluster: Arc<Cluster>,
    queue: Queue,
    clock: Clock,
}

impl Router {
    /// Starts to look for the leaders, and works until `stop`.
    ///
    /// `seed` must be random: it tells this router's charges from every other's. `clock` is only
    /// ever set, and only if it is a manual one that the shards share.
    pub fn start(
        file: &ClusterFile,
        network: Arc<dyn Network>,
        seed: u64,
        clock: Clock,
        stop: CancellationToken,
    ) -> Self {
        let cluster = Cluster::connect(file, network, stop);
        let (queue, backlog) = Queue::new();
        cluster.spawn(round::Rounds::new(Arc::clone(&cluster), queue.clone(), backlog, seed).run());
        Self { cluster, queue, clock }
    }

    /// Decides queries in order, within the caller's time. The call as a whole fails only if it is refused.
    pub async fn allocate(
        &self,
        requests: Vec<AllocateRequest>,
        caller: impl Into<Caller>,
    ) -> Result<Vec<AllocateResult>, Failure> {
        let refused =
            |it: &Failure| self.queue.meters.count_failures(it.reason(), requests.len() as u64);
        let admission = queue::check_slots(&requests)
            .and_then(|()| self.queue.admit(requests.len()))
            .inspect_err(refused)?;
        Ok(self.queue.submit(requests, caller.into(), admission).await)
    }
}
