//! A router: fans each query out to every shard, picks the global maximum and charges the winner.
//!
//! It holds nothing that a restart would miss. A call is let in (`admission`), and its queries go
//! through a `round`: one that small calls share, or for many queries a `pipeline` of their own. What
//! becomes of one query is in `query`, and one shard's leader is followed by a `link`. The router
//! reaches shards only through [`Network`] and reads only Tokio's clock, so a simulator can run it.

mod admin;
mod admission;
mod batcher;
mod call;
mod cluster;
mod deadlines;
mod events;
mod explain;
mod grpc;
mod leaders;
mod link;
mod locate;
mod lock;
mod metrics;
mod moves;
mod network;
mod pipeline;
mod query;
mod recovery;
mod round;
mod sampler;
mod stream;
mod traffic;

use std::sync::Arc;

use allot_api::v1::{AllocateRequest, AllocateResult, Failure};
use allot_clock::Clock;
use allot_net::ClusterFile;
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;

use crate::admission::{Admission, Units};
use crate::call::Call;
pub use crate::call::Caller;
use crate::cluster::Cluster;
pub use crate::grpc::serve;
use crate::metrics::Metrics;
pub use crate::network::{GrpcNetwork, Network};
use crate::round::Rounds;
pub use crate::stream::Stream;

/// How a router works.
#[derive(Clone, Copy, Debug)]
pub struct Options {
    /// It must be random: it tells this router's charges from every other's.
    pub seed: u64,
    /// A round with this many distinct queries is worth another round trip to each shard, by which
    /// followers score it, and shards are spared the queries that they have no bid for.
    pub large_round: usize,
    /// For the simulator, whose data is small: the size of the parts of moves and restores, in place of
    /// the usual ones. All routers must agree on it.
    pub part_bytes: Option<usize>,
}

impl Options {
    pub const LARGE_ROUND: usize = 256;

    pub fn new(seed: u64) -> Self {
        Self { seed, large_round: Self::LARGE_ROUND, part_bytes: None }
    }
}

/// A running router. Clones share it.
#[derive(Clone)]
pub struct Router {
    cluster: Arc<Cluster>,
    admission: Admission,
    rounds: Arc<Rounds>,
    reports: events::Queues,
    explaining: Arc<Semaphore>,
    counted: Arc<traffic::Counted>,
    clock: Clock,
}

impl Router {
    /// Starts to look for the leaders, and works until `stop`.
    ///
    /// `clock` is only ever set, and only if it is a manual one that the shards share.
    pub fn start(
        file: &ClusterFile,
        network: Arc<dyn Network>,
        options: Options,
        clock: Clock,
        stop: CancellationToken,
    ) -> Self {
        let cluster = Cluster::connect(file, network, options.part_bytes, stop);
        let rounds = Rounds::start(Arc::clone(&cluster), Arc::new(Metrics::new()), options);
        cluster.spawn(leaders::spread(Arc::clone(&cluster)));
        cluster.spawn(Arc::clone(&cluster).recover_when_needed());
        let (reports, explaining) =
            (events::Queues::new(), Semaphore::new(explain::AT_ONCE).into());
        let (admission, counted) = (Admission::new(), Arc::default());
        let router = Self { cluster, admission, rounds, reports, explaining, counted, clock };
        router.cluster.spawn(router.clone().keep_sending_traffic());
        router
    }

    /// Decides queries in order, within the caller's time. The call as a whole fails only if it is refused.
    pub async fn allocate(
        &self,
        requests: Vec<AllocateRequest>,
        caller: impl Into<Caller>,
    ) -> Result<Vec<AllocateResult>, Failure> {
        let metrics = &self.rounds.metrics;
        let admission = Units::of_queries(&requests)
            .and_then(|units| self.admission.admit(units))
            .inspect_err(|it| metrics.count_failures(it.reason(), requests.len() as u64))?;
        let (call, answer) =
            Call::new(requests.len(), caller.into(), admission, Arc::clone(metrics));
        pipeline::run_one(&self.rounds, (call, requests)).await;
        Ok(answer.await)
    }
}
