//! A whole cluster in one process, for `allot dev`, `allot demo` and tests.
//!
//! Nothing in it is pretended: the replicas run Raft over gRPC on loopback, and sync to their own
//! folders. They go by names rather than ports, so a data folder opens again on any free ports.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use allot_clock::Clock;
use allot_net::{ClusterFile, Dialer};
use allot_router::{GrpcNetwork, Network, Options, Router};
use anyhow::{Context, Result, anyhow, bail};
use tokio::net::TcpListener;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tokio_util::sync::{CancellationToken, DropGuard};

/// How many shards, and how many replicas of each.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Shape {
    pub shards: usize,
    pub replicas: usize,
}

impl Shape {
    pub const DEFAULT: Self = Self { shards: 2, replicas: 3 };

    /// The shape of the cluster in a folder, if it holds one.
    pub fn stored(folder: &Path) -> Result<Option<Self>> {
        let path = folder.join(CLUSTER_FILE);
        let file = path.exists().then(|| ClusterFile::read(&path)).transpose()?;
        Ok(file.map(|file| Self {
            shards: file.shards().len(),
            replicas: file.shards().map(|(_, replicas)| replicas.len()).max().unwrap_or(0),
        }))
    }

    fn cluster_file(self) -> ClusterFile {
        let names =
            |shard| (0..self.replicas).map(|at| format!("shard-{shard}-replica-{at}:1")).collect();
        ClusterFile::new((0..self.shards).map(names))
    }
}

const CLUSTER_FILE: &str = "cluster.toml";
/// How long the first router waits for all the replicas, before it starts and warns of the rest.
const QUIET_START: Duration = Duration::from_secs(10);
const PROBE_INTERVAL: Duration = Duration::from_millis(10);

/// A running cluster. It stops when it is dropped; [`LocalCluster::stop`] also waits for that.
pub struct LocalCluster {
    pub file: ClusterFile,
    pub dialer: Dialer,
    routers: JoinSet<Result<()>>,
    replicas: JoinSet<Result<()>>,
    /// By the name of each replica that it started with.
    stops: BTreeMap<String, CancellationToken>,
    drain: CancellationToken,
    stop: CancellationToken,
    _stop_on_drop: [DropGuard; 2],
}

impl LocalCluster {
    /// Starts the replicas, each with the clock given for its place among its shard's.
    pub async fn start(
        folder: &Path,
        shape: Shape,
        clock: impl Fn(usize) -> Clock,
    ) -> Result<Self> {
        let file = shape.cluster_file();
        match Shape::stored(folder)? {
            Some(stored) if stored == shape => {}
            Some(Shape { shards, replicas }) => bail!(
                "{} holds a cluster of {shards} shards with {replicas} replicas each; \
                 use those numbers, or another folder",
                folder.display()
            ),
            None => std::fs::create_dir_all(folder)
                .and_then(|()| std::fs::write(folder.join(CLUSTER_FILE), file.to_toml()))
                .with_context(|| format!("cannot write to {}", folder.display()))?,
        }

        let (mut listeners, mut moved) = (Vec::new(), BTreeMap::new());
        for (shard, names) in file.shards() {
            for (place, name) in names.iter().enumerate() {
                let listener = TcpListener::bind("127.0.0.1:0").await?;
                moved.insert(name.clone(), listener.local_addr()?.to_string());
                listeners.push((shard, place, name, listener));
            }
        }
        let dialer = Dialer { moved: moved.into(), ..Dialer::default() };
        let (mut replicas, mut stops) = (JoinSet::new(), BTreeMap::new());
        let [drain, stop] = [(); 2].map(|()| CancellationToken::new());
        for (shard, place, name, listener) in listeners {
            let config = allot_shard::Config {
                cluster: file.clone(),
                shard,
                advertise: name.clone(),
                machine: "localhost".into(),
                data_dir: folder.join(name.trim_end_matches(":1")),
                raft: Default::default(),
                clock: clock(place),
                dialer: dialer.clone(),
                hand_over: false,
            };
            let own_stop = stops.entry(name.clone()).or_insert(stop.child_token()).clone();
            let serving = allot_shard::serve(config, listener, own_stop);
            replicas.spawn(async { Ok(serving.await?) });
        }
        let _stop_on_drop = [&drain, &stop].map(|token| token.clone().drop_guard());
        Ok(Self {
            file,
            dialer,
            routers: JoinSet::new(),
            replicas,
            stops,
            drain,
            stop,
            _stop_on_drop,
        })
    }

    /// Stops a replica, which hands nothing over.
    pub fn stop_replica(&self, name: &str) {
        self.stops.get(name).into_iter().for_each(CancellationToken::cancel);
    }

    /// Runs one more replica beside the cluster's, such as one of a shard that is to be added.
    pub fn add_replica(&mut self, config: allot_shard::Config, listener: TcpListener) {
        let serving = allot_shard::serve(config, listener, self.stop.clone());
        self.replicas.spawn(async { Ok(serving.await?) });
    }

    /// Starts a router, and returns its address once every shard serves.
    pub async fn add_router(&mut self, listener: TcpListener, clock: Clock) -> Result<SocketAddr> {
        let address = listener.local_addr()?;
        let network = Arc::new(GrpcNetwork::new(self.dialer.clone()));
        let seed = getrandom::u64().map_err(|error| anyhow!("no randomness: {error}"))?;
        if self.routers.is_empty() {
            let started = until_all_answer(self.file.clone(), Arc::clone(&network));
            self.unless_it_fails(timeout(QUIET_START, started)).await?;
        }
        let router =
            Router::start(&self.file, network, Options::new(seed), clock, self.stop.clone());
        let ready = async { while router.status().await.iter().any(|shard| !shard.serving) {} };
        self.unless_it_fails(ready).await?;
        let serving = allot_router::serve(router, listener, self.drain.clone());
        self.routers.spawn(async { Ok(serving.await?) });
        Ok(address)
    }

    async fn unless_it_fails(&mut self, wait: impl Future) -> Result<()> {
        tokio::select! {
            _ = wait => Ok(()),
            error = self.failure() => Err(error),
        }
    }

    /// Waits until a server stops by itself, and says why.
    pub async fn failure(&mut self) -> anyhow::Error {
        let ended = tokio::select! {
            Some(ended) = self.replicas.join_next() => ended,
            Some(ended) = self.routers.join_next() => ended,
        };
        ended.map_err(Into::into).flatten().err().unwrap_or_else(|| anyhow!("a server stopped"))
    }

    /// Drains the routers, then stops the replicas.
    pub async fn stop(self) -> Result<()> {
        self.drain.cancel();
        let routers = self.routers.join_all().await;
        self.stop.cancel();
        routers.into_iter().chain(self.replicas.join_all().await).collect()
    }
}

async fn until_all_answer(file: ClusterFile, network: Arc<GrpcNetwork>) {
    let names: Vec<_> = file.shards().flat_map(|(_, names)| names).collect();
    for name in names {
        while network.probe(name).await.is_err() {
            sleep(PROBE_INTERVAL).await;
        }
    }
}
