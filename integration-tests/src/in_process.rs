//! A real cluster in the test's own process, with two routers and clocks that stand still.

use std::ops::Deref;

use allot_api::v1::{BackupRequest, BackupResponse, RestoreRequest};
use allot_clock::Clock;
use allot_local::{LocalCluster, Shape};
use allot_net::ClusterFile;
use allot_protocol::pb::Layout;
use tempfile::TempDir;
use tokio::net::TcpListener;

use crate::{Calls, time};

/// Its calls go to the first router.
pub struct TestCluster {
    pub routers: Vec<Calls>,
    /// One for each place among a shard's replicas.
    pub clocks: Vec<Clock>,
    shards: usize,
    pub local: LocalCluster,
    /// With the shards that it has now.
    pub file: ClusterFile,
    folder: TempDir,
}

impl Deref for TestCluster {
    type Target = Calls;

    fn deref(&self) -> &Calls {
        &self.routers[0]
    }
}

impl TestCluster {
    pub const START: &str = "2026-03-01T12:00:00Z";

    /// With one replica to a shard, which needs no election.
    pub async fn start(shards: usize) -> Self {
        Self::with_replicas(shards, 1).await
    }

    pub async fn with_replicas(shards: usize, replicas: usize) -> Self {
        Self::in_folder(
            tempfile::tempdir().expect("a temporary folder"),
            Shape { shards, replicas },
        )
        .await
    }

    /// The folder may hold a cluster of that shape already.
    pub async fn in_folder(folder: TempDir, Shape { shards, replicas }: Shape) -> Self {
        let clocks: Vec<_> = (0..replicas).map(|_| Clock::manual(time(Self::START))).collect();
        let started =
            LocalCluster::start(folder.path(), Shape { shards, replicas }, |at| clocks[at].clone());
        let mut cluster = started.await.expect("the cluster starts");
        let mut routers = Vec::new();
        for _ in 0..2 {
            let listener = TcpListener::bind("127.0.0.1:0").await.expect("a free port");
            let address =
                cluster.add_router(listener, clocks[0].clone()).await.expect("the router starts");
            routers.push(Calls::to(&address.to_string()));
        }
        Self { routers, clocks, shards, file: cluster.file.clone(), local: cluster, folder }
    }

    /// Sets every clock, and waits until the shards' logs have reached that time.
    pub async fn set_seconds(&self, now: i64) {
        self.clocks.iter().for_each(|clock| clock.set(now));
        self.until("the logs reach the time", |shard| shard.time >= now).await;
    }

    pub async fn set_time(&self, text: &str) {
        self.set_seconds(time(text)).await;
    }

    pub async fn advance(&self, seconds: i64) {
        self.set_seconds(self.clocks[0].now() + seconds).await;
    }

    /// A new cluster at the same time, loaded from a backup of this one.
    pub async fn restored(&self, shards: usize) -> Self {
        let mut backup =
            self.admin().backup(BackupRequest {}).await.expect("a backup").into_inner();
        let mut chunks = Vec::new();
        while let Some(BackupResponse { chunk }) = backup.message().await.expect("it is whole") {
            chunks.push(RestoreRequest { chunk });
        }
        let to = Self::start(shards).await;
        to.set_seconds(self.clocks[0].now()).await;
        to.admin().restore(futures::stream::iter(chunks)).await.expect("it is restored");
        to
    }

    /// Adds a shard of one replica, on a new folder.
    pub async fn grow(&mut self) {
        let listener = TcpListener::bind("127.0.0.1:0").await.expect("a free port");
        let advertise = listener.local_addr().expect("it has an address").to_string();
        let shards = self.file.shards().map(|it| it.1.to_vec());
        self.file = ClusterFile::new(shards.chain([vec![advertise.clone()]]));
        let config = allot_shard::Config {
            cluster: self.file.clone(),
            shard: allot_protocol::ShardId(self.file.shards().len() - 1),
            data_dir: self.folder.path().join(&advertise),
            advertise,
            machine: "localhost".into(),
            raft: Default::default(),
            clock: self.clocks[0].clone(),
            dialer: self.local.dialer.clone(),
            hand_over: false,
        };
        self.local.add_replica(config, listener);
        self.reshard(&self.file).await.expect("the shard is added");
    }

    pub async fn shrink(&mut self) {
        let shards = self.file.shards().take(self.file.shards().len() - 1);
        self.file = ClusterFile::new(shards.map(|it| it.1.to_vec()));
        self.reshard(&self.file).await.expect("the shard is removed");
    }

    /// A bidder id that starts with `stem` and belongs to a shard.
    pub fn id_on(&self, shard: usize, stem: &str) -> String {
        id_on(shard, self.shards, stem)
    }
}

pub(crate) fn id_on(shard: usize, shards: usize, stem: &str) -> String {
    let layout = Layout::initial(allot_protocol::ShardId(shard), shards);
    let mut ids = (0..).map(|number| format!("{stem}{number}"));
    ids.find(|id| layout.owner_of_bidder(id).0 == shard).expect("the ids go on for ever")
}
