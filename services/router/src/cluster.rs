//! What a router knows of its cluster: a link to each shard, who owns what, and the settings.

use std::sync::{Arc, Mutex, OnceLock};
use std::time::Duration;

use allot_api::v1;
use allot_net::ClusterFile;
use allot_protocol::pb::session_request::Kind as Request;
use allot_protocol::pb::session_response::Kind as Reply;
use allot_protocol::pb::{Layout, Read, ReadResult, command, read};
use allot_protocol::{PARTITIONS, Settings, ShardId};
use futures::future::join_all;
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;

use crate::Network;
use crate::link::{Link, RETRY_PAUSE, Shared};
use crate::lock::lock;
use crate::moves::{KnownMoves, is_current};

pub struct Cluster {
    pub network: Arc<dyn Network>,
    pub shared: Arc<Shared>,
    pub file: ClusterFile,
    pub moves: KnownMoves,
    pub part_bytes: Option<usize>,
    /// By shard. Each is made when it is first needed.
    links: Box<[OnceLock<Arc<Link>>]>,
    settings: Mutex<Settings>,
}

impl Cluster {
    pub fn connect(
        file: &ClusterFile,
        network: Arc<dyn Network>,
        part_bytes: Option<usize>,
        stop: CancellationToken,
    ) -> Arc<Self> {
        let shared = Arc::new(Shared::new(file.shards().len(), Arc::clone(&network), stop));
        let (links, (moves, settings)) =
            (vec![OnceLock::new(); PARTITIONS].into(), Default::default());
        let cluster =
            Self { network, shared, file: file.clone(), moves, part_bytes, links, settings };
        cluster.links().for_each(drop);
        Arc::new(cluster)
    }

    /// Runs a task until the router stops.
    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) -> JoinHandle<Option<()>> {
        tokio::spawn(self.shared.stop.clone().run_until_cancelled_owned(task))
    }

    pub fn link(&self, shard: ShardId) -> &Arc<Link> {
        self.links[shard.0].get_or_init(|| {
            let listed = self.file.shards().nth(shard.0).map(|it| it.1.into()).unwrap_or_default();
            let link = Arc::new(Link::new(shard, listed, Arc::clone(&self.shared)));
            self.spawn(Arc::clone(&link).follow());
            link
        })
    }

    /// Those of the shards that the cluster has now.
    pub fn links(&self) -> impl Iterator<Item = &Arc<Link>> + Clone {
        (0..self.shared.shards()).map(|shard| self.link(ShardId(shard)))
    }

    /// The newest heard of.
    pub fn layout(&self) -> Option<Arc<Layout>> {
        self.shared.layout()
    }

    pub async fn wait_for_layout(&self, deadline: Instant) -> Result<Arc<Layout>, String> {
        loop {
            match self.layout() {
                Some(layout) => return Ok(layout),
                None if Instant::now() >= deadline => {
                    return Err(self.link(ShardId::FIRST).unavailable_reason());
                }
                None => sleep(RETRY_PAUSE).await,
            }
        }
    }

    /// The newest settings heard of.
    pub fn settings(&self) -> Settings {
        *lock(&self.settings)
    }

    /// Takes in a shard's settings, and sends it the newest if it has missed a change.
    pub fn compare_settings(&self, shard: ShardId, theirs: Option<v1::Settings>) {
        let Some(Ok(theirs)) = theirs.map(Settings::try_from) else { return };
        let mut ours = lock(&self.settings);
        if theirs.version > ours.version {
            *ours = theirs;
        } else if theirs.version < ours.version {
            self.link(shard).send(Request::Command(command::Kind::Configure(**ours).into()), &[]);
        }
    }

    /// Waits for `work` until the deadline, or until the shard has been silent for `silence_limit`.
    pub async fn within<T>(
        &self,
        shard: ShardId,
        (silence_limit, deadline): (Duration, Instant),
        work: impl Future<Output = T>,
    ) -> Option<T> {
        let given_up = async {
            while self.link(shard).silence() < silence_limit && Instant::now() < deadline {
                sleep(RETRY_PAUSE).await;
            }
        };
        tokio::select! {
            biased;
            () = given_up => None,
            done = work => Some(done),
        }
    }

    /// Reads from one shard, seeing every change that was acknowledged before.
    pub async fn read(
        self: &Arc<Self>,
        shard: ShardId,
        kind: read::Kind,
        limits: (Duration, Instant),
    ) -> Result<ReadResult, String> {
        let epoch = self.layout().map_or(0, |layout| layout.epoch);
        let request = Request::Read(Read { kind: Some(kind), epoch });
        let response =
            self.within(shard, limits, self.link(shard).send_with_retry(&request, &[])).await;
        match response.map(|it| it.reply) {
            Some(Reply::Read(result)) => {
                self.compare_settings(shard, result.settings);
                self.compare_layout(shard, result.ownership.as_ref());
                Ok(result)
            }
            _ => Err(self.link(shard).unavailable_reason()),
        }
    }

    /// Reads from every shard that has partitions. The results have each bidder once, so this waits for
    /// a move that is between its shards, unless one of those is down.
    pub async fn read_all(
        self: &Arc<Self>,
        kind: read::Kind,
        limits: (Duration, Instant),
    ) -> Vec<Result<ReadResult, String>> {
        let mut has_waited = false;
        loop {
            let layout = match self.layout() {
                Some(layout) => layout,
                None => {
                    match self.within(ShardId::FIRST, limits, self.wait_for_layout(limits.1)).await
                    {
                        Some(Ok(layout)) => layout,
                        _ => return vec![Err(self.link(ShardId::FIRST).unavailable_reason())],
                    }
                }
            };
            let shards: Vec<_> =
                layout.shard_ids().filter(|it| layout.has_partitions(*it)).collect();
            let results =
                join_all(shards.iter().map(|it| self.read(*it, kind.clone(), limits))).await;
            let failed: Vec<_> =
                shards.iter().zip(&results).filter(|it| it.1.is_err()).map(|it| *it.0).collect();
            let mut is_whole = self.layout().is_some_and(|it| it.epoch == layout.epoch);
            for (shard, result) in shards.iter().zip(&results) {
                let Ok(ReadResult { ownership, .. }) = result else { continue };
                let frozen = ownership.iter().flat_map(|it| &it.under_way).find(|it| it.frozen);
                if !is_current(&layout, *shard, ownership.as_ref())
                    || frozen.is_some_and(|it| !it.shards().iter().any(|it| failed.contains(it)))
                {
                    is_whole = false;
                }
            }
            has_waited |= !is_whole;
            // The reads that the deadline has cut short say nothing of their shards.
            if has_waited && Instant::now() >= limits.1 {
                return vec![Err(self.unfinished_move())];
            } else if is_whole {
                return results;
            }
            sleep(RETRY_PAUSE).await;
        }
    }
}
