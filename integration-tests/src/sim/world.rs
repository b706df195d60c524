//! The simulated machines, the links between them, and the one source of chance.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use allot_clock::Clock;
use allot_net::{ClusterFile, Dialer};
use allot_protocol::ShardId;
use allot_replica::Identity;
use allot_replica::pb::CheckpointMeta;
use allot_router::{Options, Router};
use fastrand::Rng;
use tokio::sync::{mpsc, watch};
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::disk::SimDisk;
use super::holdings::Holdings;
use super::network::SimNetwork;
use super::{Report, node};
use crate::audit::Violation;

pub const ROUTERS: usize = 2;

/// A running process: it lives until its token is cancelled.
#[derive(Clone)]
pub struct Process<T> {
    pub handle: T,
    pub life: CancellationToken,
}

/// A shard's number, and a number that rises whenever its replicas are given empty folders together.
pub type Founding = (ShardId, u32);

/// A machine with a replica on it.
pub struct Host {
    pub shard: ShardId,
    /// What its folder has, and a number for that folder.
    pub identity: Identity,
    pub folder: u64,
    /// Tells the shard that it is of from others that have had its number.
    pub founding: Founding,
    pub disk: SimDisk,
    pub process: Option<Process<mpsc::Sender<node::Input>>>,
    pub paused_until: Instant,
    /// Until then, a snapshot waits for the entries that follow it.
    pub loading_until: Instant,
    pub clock_error: i64,
    pub leads: bool,
}

/// How the network treats messages between replicas.
#[derive(Clone, Copy, Default)]
pub struct NetworkFaults {
    pub loss: f64,
    pub duplication: f64,
    /// Each message is delayed up to this much more, so they pass one another.
    pub jitter: Duration,
}

pub struct State {
    pub random: Rng,
    /// By address.
    pub hosts: BTreeMap<String, Host>,
    pub routers: Vec<Option<Process<Router>>>,
    /// Nothing gets from the first to the second.
    pub blocked: BTreeSet<(String, String)>,
    pub network_faults: NetworkFaults,
    /// What every message takes, in a run with no faults. They then keep their order, as over TCP.
    pub latency: Option<Duration>,
    /// Each router session's, to break it with.
    pub connections: Vec<CancellationToken>,
    /// What a right clock showed when the run began, plus every jump of all clocks since.
    pub epoch: i64,
    /// The checksum of every checkpoint, by shard and index.
    pub checksums: BTreeMap<(Founding, u64), u64>,
    /// The folder that each id of each shard has taken part with.
    pub acted: BTreeMap<(Founding, u64), u64>,
    /// The pairs of folders that have greeted each other, and may talk.
    pub trusted: BTreeSet<[u64; 2]>,
    /// Faults are being inflicted.
    pub has_faults: bool,
    /// The shards that have a wrong clock, or had one just now.
    pub skewed: BTreeSet<ShardId>,
    /// How many shards the operator's cluster file lists now.
    pub listed: usize,
    /// Those that the cluster has throughout the run.
    pub lasting_shards: usize,
    /// Those that it ends with.
    pub final_shards: usize,
    /// The shards whose machines have been switched off for good.
    pub removed: BTreeSet<ShardId>,
    /// Replicas say which machine they are on, and routers have any size for a large round.
    pub is_varied: bool,
    /// For every router.
    pub part_bytes: Option<usize>,
    /// By shard: the founding that new folders are for, if it is not the first.
    pub foundings: BTreeMap<ShardId, u32>,
    /// The shards whose machines an operator is changing.
    pub under_repair: BTreeSet<ShardId>,
    pub holdings: Holdings,
    /// The old and the new owner of the last part of a move that was sent.
    pub loading: watch::Sender<[ShardId; 2]>,
    pub violation: Option<Violation>,
    pub report: Report,
}

impl State {
    pub fn founding_of(&self, shard: ShardId) -> Founding {
        (shard, self.foundings.get(&shard).copied().unwrap_or(0))
    }
    pub fn clear(&mut self) {
        self.hosts.clear();
        self.routers.clear();
    }
}

pub struct World {
    /// What it is founded with.
    pub file: ClusterFile,
    /// The same, with one more shard.
    pub grown_file: ClusterFile,
    /// Only its round trip counts: what the servers are told of the network.
    pub dialer: Dialer,
    /// The routers' clock, which is set before each call.
    pub clock: Clock,
    began: Instant,
    state: Mutex<State>,
}

pub fn router_name(router: usize) -> String {
    format!("router-{router}")
}

impl World {
    /// Its replicas are yet to be started.
    pub fn start(seed: u64) -> Arc<Self> {
        let mut random = Rng::with_seed(seed);
        let (shards, replicas) = ([1, 2, 2, 3][random.usize(..4)], [3, 3, 3, 5][random.usize(..4)]);
        let world = Self::unstarted(random.u64(..), (shards, replicas), Duration::ZERO);
        world.state().is_varied = true;
        world.cut_into_parts(match random.u8(..10) {
            0 => Some(100),
            1..5 => Some(1000),
            _ => None,
        });
        world
    }

    /// Restarts the routers with another size of parts.
    pub fn cut_into_parts(self: &Arc<Self>, part_bytes: Option<usize>) {
        self.state().part_bytes = part_bytes;
        (0..ROUTERS).for_each(|router| self.kill_router(router));
        (0..ROUTERS).for_each(|router| self.start_router(router));
    }

    pub fn with_shape(seed: u64, shards: usize, replicas: usize) -> Arc<Self> {
        Self::unstarted(seed, (shards, replicas), Duration::ZERO).boot_all()
    }

    pub fn boot_all(self: Arc<Self>) -> Arc<Self> {
        self.file.shards().flat_map(|it| it.1).for_each(|address| node::boot(&self, address));
        self
    }

    pub fn unstarted(
        seed: u64,
        (shards, replicas): (usize, usize),
        round_trip: Duration,
    ) -> Arc<Self> {
        let mut random = Rng::with_seed(seed);
        let addresses = |shard| (0..replicas).map(|at| format!("s{shard}-r{at}:1")).collect();
        let [file, grown_file] =
            [shards, shards + 1].map(|it| ClusterFile::new((0..it).map(addresses)));
        let state = State {
            // Midnight falls inside most runs.
            epoch: crate::time("2026-03-02T00:00:00Z") - random.i64(2..20),
            random,
            hosts: BTreeMap::new(),
            routers: vec![None; ROUTERS],
            blocked: BTreeSet::new(),
            network_faults: NetworkFaults::default(),
            latency: None,
            connections: Vec::new(),
            checksums: BTreeMap::new(),
            acted: BTreeMap::new(),
            trusted: BTreeSet::new(),
            has_faults: false,
            skewed: BTreeSet::new(),
            listed: shards,
            lasting_shards: shards,
            final_shards: shards,
            removed: BTreeSet::new(),
            is_varied: false,
            part_bytes: None,
            foundings: BTreeMap::new(),
            under_repair: BTreeSet::new(),
            holdings: Holdings::default(),
            loading: watch::Sender::new([ShardId::FIRST; 2]),
            violation: None,
            report: Report::default(),
        };
        let dialer = Dialer { round_trip, ..Dialer::default() };
        let world = Arc::new(Self {
            file,
            grown_file,
            dialer,
            clock: Clock::manual(0),
            began: Instant::now(),
            state: Mutex::new(state),
        });
        for (shard, addresses) in world.file.shards() {
            addresses.iter().for_each(|address| world.add_host(address, shard));
        }
        (0..ROUTERS).for_each(|router| world.start_router(router));
        world
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().expect("nothing has panicked")
    }

    pub fn draw<T>(&self, draw: impl FnOnce(&mut Rng) -> T) -> T {
        draw(&mut self.state().random)
    }

    /// The operator's, as it is now.
    pub fn listed_file(&self) -> ClusterFile {
        let listed = self.state().listed;
        ClusterFile::new(self.grown_file.shards().take(listed).map(|it| it.1.into()))
    }

    pub fn true_time(&self) -> i64 {
        self.state().epoch + self.began.elapsed().as_secs() as i64
    }

    /// Gives the result of a run, unless something was seen to go wrong on the way.
    pub fn end<T>(&self, result: Result<T, Violation>) -> Result<T, Violation> {
        let addresses: Vec<_> = self.state().hosts.keys().cloned().collect();
        addresses.iter().for_each(|address| self.crash(address));
        (0..ROUTERS).for_each(|router| self.kill_router(router));
        self.state().violation.take().map_or(result, Err)
    }

    pub fn fail(&self, violation: Violation) {
        self.state().violation.get_or_insert(violation);
    }

    /// Puts a machine with an empty disk in place of any at that address.
    pub fn add_host(&self, address: &str, shard: ShardId) {
        self.crash(address);
        let (disk, folder) =
            self.draw(|it| (SimDisk::new(CheckpointMeta::default(), it.fork()), it.u64(..)));
        let founders = self.grown_file.shards().nth(shard.0).map_or(&[][..], |it| it.1);
        let founding = self.state().founding_of(shard);
        let host = Host {
            shard,
            founding,
            identity: Identity::new(shard.0 as u32, address, founders, folder),
            folder,
            disk,
            process: None,
            paused_until: self.began,
            loading_until: self.began,
            clock_error: 0,
            leads: false,
        };
        self.state().hosts.insert(address.into(), host);
    }

    /// Their addresses.
    pub fn replicas_of(&self, shard: ShardId) -> Vec<String> {
        self.state()
            .hosts
            .iter()
            .filter(|(_, host)| host.shard == shard)
            .map(|(address, _)| address.clone())
            .collect()
    }

    /// Cuts a machine's power.
    pub fn crash(&self, address: &str) {
        if let Some(host) = self.state().hosts.get_mut(address) {
            host.process.take().inspect(|process| process.life.cancel());
            host.leads = false;
            host.disk.lose_power();
        }
    }

    pub fn start_router(self: &Arc<Self>, router: usize) {
        if self.state().routers[router].is_none() {
            let life = CancellationToken::new();
            let network =
                Arc::new(SimNetwork::new(Arc::clone(self), router_name(router), life.clone()));
            let seed = self.draw(|random| random.u64(..));
            let (mut options, mut file) = (Options::new(seed), self.file.clone());
            options.part_bytes = self.state().part_bytes;
            if self.state().is_varied {
                options.large_round = self.draw(|random| [1, 3, 256][random.usize(..3)]);
                file = if self.draw(|random| random.bool()) { file } else { self.listed_file() };
            }
            let handle = Router::start(&file, network, options, self.clock.clone(), life.clone());
            self.state().routers[router] = Some(Process { handle, life });
        }
    }

    /// For a run with no faults: moves the clocks to noon, so that no day ends, and gives the routers.
    pub fn calm(&self, latency: Duration) -> Vec<Router> {
        let mut state = self.state();
        (state.epoch, state.latency) = (state.epoch + 12 * 3600, Some(latency));
        state.routers.iter().flatten().map(|router| router.handle.clone()).collect()
    }

    pub fn kill_router(&self, router: usize) {
        self.state().routers[router].take().inspect(|process| process.life.cancel());
    }

    pub fn is_blocked(&self, from: &str, to: &str) -> bool {
        let state = self.state();
        !state.blocked.is_empty() && state.blocked.contains(&(from.into(), to.into()))
    }

    /// How long one message takes.
    pub fn delay(&self) -> Duration {
        let mut state = self.state();
        if let Some(latency) = state.latency {
            return latency;
        }
        let jitter = state.network_faults.jitter;
        Duration::from_millis(state.random.u64(..3)) + jitter.mul_f64(state.random.f64().powi(3))
    }
}
