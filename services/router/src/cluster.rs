//! What a router knows of its cluster: a link to each shard, who owns what, and the settings.

use std::sync::{Arc, Mutex, OnceLock};
use std::time::Duration;

use allot_api::v1;
use allot_net::ClusterFile;
use allot_protocol::pb::session_request::Kind as Request;
use allot_protocol::pb::session_response::Kind as Reply;
use allot_protocol::pb::{Layout, Read, ReadResult, command, read};
use allot_protocol::{Settings, ShardId};
use futures::future::join_all;
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;

use crate::Network;
use crate::link::{Identity, Link, RETRY_PAUSE, Shared};
use crate::lock::lock;

pub struct Cluster {
    pub links: Vec<Arc<Link>>,
    pub network: Arc<dyn Network>,
    pub shared: Arc<Shared>,
    settings: Mutex<Settings>,
    stop: CancellationToken,
}

impl Cluster {
    pub fn connect(
        file: &ClusterFile,
        network: Arc<dyn Network>,
        stop: CancellationToken,
    ) -> Arc<Self> {
        let shards = file.shards().len();
        let (layout, identity) = (OnceLock::new(), Identity::new(shards).into());
        let shared = Arc::new(Shared { shards, network: Arc::clone(&network), layout, identity });
        let links = file.shards().map(|it| Link::new(it, Arc::clone(&shared)).into()).collect();
        let cluster = Self { links, network, shared, settings: Mutex::default(), stop };
        for link in &cluster.links {
            cluster.spawn(Arc::clone(link).follow(cluster.stop.clone()));
        }
        Arc::new(cluster)
    }

    /// Runs a task until the router stops.
    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) -> JoinHandle<Option<()>> {
        tokio::spawn(self.stop.clone().run_until_cancelled_owned(task))
    }

    pub fn link(&self, shard: ShardId) -> &Link {
        &self.links[shard.0]
    }

    /// Known once any shard has been heard from.
    pub fn layout(&self) -> Option<&Layout> {
        self.shared.layout.get()
    }

    pub async fn wait_for_layout(&self, deadline: Instant) -> Result<&Layout, String> {
        loop {
            match self.layout() {
                Some(layout) => return Ok(layout),
                None if Instant::now() >= deadline => {
                    return Err(self.links[0].unavailable_reason());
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
        &self,
        shard: ShardId,
        kind: read::Kind,
        limits: (Duration, Instant),
    ) -> Result<ReadResult, String> {
        let request = Request::Read(Read { kind: Some(kind) });
        let response =
            self.within(shard, limits, self.link(shard).send_with_retry(&request, &[])).await;
        match response.map(|it| it.reply) {
            Some(Reply::Read(result)) => {
                self.compare_settings(shard, result.settings);
                Ok(result)
            }
            _ => Err(self.link(shard).unavailable_reason()),
        }
    }

    pub async fn read_all(
        &self,
        kind: read::Kind,
        limits: (Duration, Instant),
    ) -> Vec<Result<ReadResult, String>> {
        join_all(self.links.iter().map(|link| self.read(link.shard, kind.clone(), limits))).await
    }
}
