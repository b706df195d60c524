//! Carries Raft messages and snapshots between replicas, over gRPC.

mod byte_budget;
mod inbound;
mod outbound;

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tonic::Status;
use tonic::transport::Channel;

pub use self::byte_budget::{ByteBudget, Reservation};
pub use self::outbound::Outbox;
use crate::disk::{Fault, Snapshot, StoredLog};
use crate::folder::{Folder, FolderDisk};
use crate::identity::Identity;
use crate::pb::Greeting;
use crate::pb::raft_service_server::RaftServiceServer;
use crate::replica::Delivery;

/// Above the largest entry that a shard proposes.
const MESSAGE_BYTES: usize = 256 << 20;
const RETRY_PAUSE: Duration = Duration::from_millis(50);

/// What the host knows of reaching and trusting its peers.
pub trait Peers: Send + Sync + 'static {
    /// `None` if the address is malformed.
    fn channel(&self, address: &str) -> Option<Channel>;

    /// The longest that a message may take, there and back.
    fn round_trip(&self) -> Duration;

    /// Why a call has failed, for an operator.
    fn cause_of(&self, status: &Status) -> String;

    /// That of the host's program.
    fn version(&self) -> u32;

    /// Says why a peer of some version is refused, if it is.
    fn check_version(&self, version: u32) -> Result<(), String>;
}

/// What the network has brought. Keep the reservation until the replica has taken it.
pub struct Arrival(pub Delivery, pub Reservation);

/// A replica's end of the network. What arrives goes to an inbox of the host's own type.
pub struct Transport<T> {
    folder: Mutex<Folder>,
    peers: Box<dyn Peers>,
    inbox: mpsc::Sender<T>,
    memory: ByteBudget,
    /// Where peers said they are, for answering a leader before knowing the members.
    addresses: Mutex<HashMap<u64, String>>,
    /// By address: why the last try to reach a peer failed.
    troubles: Mutex<BTreeMap<String, String>>,
}

impl<T: From<Arrival> + Send + 'static> Transport<T> {
    pub fn new(folder: Folder, peers: impl Peers, inbox: mpsc::Sender<T>) -> Arc<Self> {
        Arc::new(Self {
            folder: Mutex::new(folder),
            peers: Box::new(peers),
            inbox,
            memory: ByteBudget::default(),
            addresses: Mutex::default(),
            troubles: Mutex::default(),
        })
    }

    pub fn service(self: &Arc<Self>) -> RaftServiceServer<inbound::Service<T>> {
        RaftServiceServer::new(inbound::Service(Arc::clone(self)))
            .max_decoding_message_size(MESSAGE_BYTES)
    }

    pub fn identity(&self) -> Identity {
        lock(&self.folder).identity().clone()
    }

    fn greeting(&self) -> Greeting {
        Greeting { version: self.peers.version(), ..self.identity().greeting() }
    }

    /// By address: why the last try to reach a peer failed.
    pub fn troubles(&self) -> BTreeMap<String, String> {
        lock(&self.troubles).clone()
    }

    /// Notes how a try to reach a peer went, and logs a failure that is news.
    fn note<R>(&self, peer: &str, tried: Result<R, String>) -> Result<R, String> {
        let mut troubles = lock(&self.troubles);
        match &tried {
            Ok(_) => drop(troubles.remove(peer)),
            Err(cause) if troubles.insert(peer.into(), cause.clone()).as_ref() != Some(cause) => {
                tracing::warn!(peer, "cannot reach a replica: {cause}");
            }
            Err(_) => {}
        }
        tried
    }

    /// Settles whether a replica with a new folder is a founder or a newcomer. The service must be
    /// running, since the other founders are asking too.
    pub async fn settle_identity(self: &Arc<Self>) -> Result<(), Fault> {
        let Identity { founders, address, .. } = self.identity();
        let (others, mut told) = (founders.iter().filter(|it| **it != address), Vec::new());
        while self.identity().applying {
            let mut greetings = JoinSet::new();
            for peer in others.clone().cloned() {
                let transport = Arc::clone(self);
                greetings.spawn(async move {
                    let greeted = transport.note(&peer, transport.greet(&peer).await);
                    greeted.ok().map(|it| it.0).filter(|it| it.address == peer)
                });
            }
            let answers: Vec<_> = greetings.join_all().await.into_iter().flatten().collect();
            lock(&self.folder).edit(|identity| identity.settle(&answers))?;
            let is_ready = |peer: &String| {
                answers.iter().any(|it| it.address == *peer && it.founders == founders)
            };
            let awaited: Vec<_> = others.clone().filter(|peer| !is_ready(peer)).collect();
            if !self.identity().applying {
                break;
            }
            if !awaited.is_empty() && awaited != told {
                tracing::info!(
                    ?awaited,
                    "the folder is new, so it waits for all of the shard's replicas to run with \
                     the same cluster file"
                );
                told = awaited;
            }
            tokio::time::sleep(RETRY_PAUSE).await;
        }
        Ok(())
    }

    /// Reads the folder. Blocks.
    pub fn open_disk(&self) -> Result<(FolderDisk, StoredLog, Snapshot), Fault> {
        let path = lock(&self.folder).path().to_owned();
        let opened = FolderDisk::open(&path, &self.identity())?;
        lock(&self.folder).edit(|identity| identity.has_log = true)?;
        Ok(opened)
    }

    /// Checks a peer, and learns what it knows.
    fn trusts(&self, peer: &Greeting) -> Result<(), String> {
        self.peers.check_version(peer.version)?;
        let met = lock(&self.folder).edit(|identity| identity.meet(peer));
        met.map_err(|fault| fault.to_string())?.map_err(|cause| cause.to_string())?;
        lock(&self.addresses).insert(peer.id, peer.address.clone());
        Ok(())
    }

    async fn deliver(&self, delivery: Delivery) -> bool {
        let bytes = match &delivery {
            Delivery::Message(envelope) => envelope.message.len(),
            Delivery::Snapshot(..) => usize::MAX,
            Delivery::SnapshotSent { .. } | Delivery::Unreachable(_) => 0,
        };
        let memory = self.memory.reserve(bytes).await;
        self.inbox.send(Arrival(delivery, memory).into()).await.is_ok()
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
